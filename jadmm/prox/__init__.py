"""Regularisers and constraint sets, as pytrees with `value(x)` and `prox(v, step)`.

`a + b` is the operator of the sum. A weight or bound of an entrywise operator is a scalar, an
array, or a pytree prefix of x.
"""

from jadmm.prox import _sums  # noqa: F401  (importing it defines `a + b`)
from jadmm.prox._affine import AffineSet, Halfspace, Hyperplane
from jadmm.prox._barriers import LogDet, Poisson
from jadmm.prox._base import Prox
from jadmm.prox._combinators import Custom, PerLeaf, Rowwise, Scaled, Shifted
from jadmm.prox._entropy import Entropy
from jadmm.prox._entrywise import (
    L1,
    Box,
    ElasticNet,
    Hinge,
    Huber,
    LInfBall,
    NonNegative,
    Pinball,
    SquaredL2,
)
from jadmm.prox._euclidean import GroupLasso, L2Ball, L2Norm, SecondOrderCone, SparseGroupLasso
from jadmm.prox._nonconvex import L0, MCP, SCAD, KSparse, LHalf, LogSum, Sphere
from jadmm.prox._ordered import SLOPE, TotalVariation
from jadmm.prox._simplex import CappedSimplex, L1Ball, LInf, Simplex
from jadmm.prox._spectral import NuclearNorm, Orthonormal, PSDCone, Rank

__all__ = [
    "AffineSet",
    "Box",
    "CappedSimplex",
    "Custom",
    "ElasticNet",
    "Entropy",
    "GroupLasso",
    "Halfspace",
    "Hinge",
    "Huber",
    "Hyperplane",
    "KSparse",
    "L0",
    "L1",
    "L1Ball",
    "L2Ball",
    "L2Norm",
    "LHalf",
    "LInf",
    "LInfBall",
    "LogDet",
    "LogSum",
    "MCP",
    "NonNegative",
    "NuclearNorm",
    "Orthonormal",
    "PSDCone",
    "PerLeaf",
    "Pinball",
    "Poisson",
    "Prox",
    "Rank",
    "Rowwise",
    "SCAD",
    "SLOPE",
    "Scaled",
    "SecondOrderCone",
    "Shifted",
    "Simplex",
    "SparseGroupLasso",
    "Sphere",
    "SquaredL2",
    "TotalVariation",
]

"""Every operator, beside the same function written for CVXPY or NumPy."""

import cvxpy as cp
import numpy as np

from jadmm import prox

_rng = np.random.default_rng(0)
W, NORMAL, MATRIX = np.linspace(1.5, 0.2, 6), _rng.normal(size=6), _rng.normal(size=(2, 6))
LABELS = np.array([2, 0, 2, 1, 1, 0])
COUNTS = np.array([0, 1, 4, 0.5, 2, 1])


def _groups(x):
    return sum(cp.norm(x[label == LABELS]) for label in range(3))


# name: the operator, and a function from a CVXPY variable to a cost and its constraints
CONVEX = {
    "L1": (prox.L1(W), lambda x: [W @ cp.abs(x)]),
    "SquaredL2": (prox.SquaredL2(W), lambda x: [W @ cp.square(x) / 2]),
    "L2Norm": (prox.L2Norm(0.7), lambda x: [0.7 * cp.norm(x)]),
    "LInf": (prox.LInf(0.7), lambda x: [0.7 * cp.norm_inf(x)]),
    "ElasticNet": (prox.ElasticNet(0.5, 2.0), lambda x: [cp.norm1(x) / 2 + cp.sum_squares(x)]),
    "GroupLasso": (prox.GroupLasso(0.7, LABELS), lambda x: [0.7 * _groups(x)]),
    "GroupLasso by size": (
        prox.GroupLasso([1, 2], 3),
        lambda x: [cp.norm(x[:3]) + 2 * cp.norm(x[3:])],
    ),
    "SparseGroupLasso": (
        prox.SparseGroupLasso(W, 0.7, LABELS),
        lambda x: [W @ cp.abs(x) + 0.7 * _groups(x)],
    ),
    "Huber": (prox.Huber(2.0, 0.5), lambda x: [cp.sum(cp.huber(x, 0.5))]),
    "Hinge": (prox.Hinge(W), lambda x: [W @ cp.pos(1 - x)]),
    "Pinball": (prox.Pinball(0.2, W), lambda x: [W @ cp.maximum(0.2 * x, -0.8 * x)]),
    "Entropy": (prox.Entropy(W), lambda x: [-W @ cp.entr(x)]),
    "Poisson": (prox.Poisson(COUNTS), lambda x: [cp.sum(x) - COUNTS[1:] @ cp.log(x[1:]), x >= 0]),
    "LogDet": (prox.LogDet(0.7), lambda x: [-0.7 * cp.log_det(x), x == x.T]),
    "TotalVariation": (prox.TotalVariation(0.7), lambda x: [0.7 * cp.tv(x)]),
    "SLOPE": (prox.SLOPE(W), lambda x: [cp.dotsort(cp.abs(x), W)]),
    "Box": (prox.Box(-W, 0.5), lambda x: [0, x >= -W, x <= 0.5]),
    "NonNegative": (prox.NonNegative(), lambda x: [0, x >= 0]),
    "L1Ball": (prox.L1Ball(1.5), lambda x: [0, cp.norm1(x) <= 1.5]),
    "L2Ball": (prox.L2Ball(1.5), lambda x: [0, cp.norm(x) <= 1.5]),
    "LInfBall": (prox.LInfBall(0.5), lambda x: [0, cp.abs(x) <= 0.5]),
    "Simplex": (prox.Simplex(2.0), lambda x: [0, x >= 0, cp.sum(x) == 2]),
    "CappedSimplex": (
        prox.CappedSimplex(W * (W < 1.4), 2.0),
        lambda x: [0, x >= 0, x <= W * (W < 1.4), cp.sum(x) == 2],
    ),
    "Hyperplane": (prox.Hyperplane(NORMAL, 1.0), lambda x: [0, NORMAL @ x == 1]),
    "Halfspace": (prox.Halfspace(NORMAL, -0.3), lambda x: [0, NORMAL @ x <= -0.3]),
    "AffineSet": (
        prox.AffineSet(MATRIX[[0, 1, 0]], [1, 2, 1]),
        lambda x: [0, MATRIX @ x == [1, 2]],
    ),
    "SecondOrderCone": (prox.SecondOrderCone(), lambda x: [0, cp.norm(x[:-1]) <= x[-1]]),
    "NuclearNorm": (prox.NuclearNorm(0.7), lambda x: [0.7 * cp.normNuc(x)]),
    "PSDCone": (prox.PSDCone(), lambda x: [0, x == x.T, x >> 0]),
    "Rowwise": (prox.Rowwise(prox.Simplex()), lambda x: [0, x >= 0, cp.sum(x, axis=1) == 1]),
    "Scaled": (3 * prox.Huber(), lambda x: [1.5 * cp.sum(cp.huber(x))]),
    "Shifted": (prox.Shifted(prox.Box(0, 0.1), W), lambda x: [0, x >= W, x <= W + 0.1]),
    "L1 + Box": (prox.L1(W) + prox.Box(0.2, 1), lambda x: [W @ cp.abs(x), x >= 0.2, x <= 1]),
    "Box + Box": (prox.NonNegative() + prox.Box(-1, 1), lambda x: [0, x >= 0, x <= 1]),
    "L1 + Huber": (
        prox.L1(0.3) + prox.Huber(2.0),
        lambda x: [0.3 * cp.norm1(x) + cp.sum(cp.huber(x))],
    ),
    "L1 + TotalVariation": (
        prox.L1(0.3) + prox.TotalVariation(0.5),
        lambda x: [0.3 * cp.norm1(x) + cp.tv(x) / 2],
    ),
    "weighted L1 + TotalVariation": (
        prox.L1(W) + prox.TotalVariation(0.5),
        lambda x: [W @ cp.abs(x) + cp.tv(x) / 2],
    ),
    "three terms": (
        prox.L2Ball(1.0) + prox.L1(0.3) + prox.NonNegative(),
        lambda x: [0.3 * cp.norm1(x), x >= 0, cp.norm(x) <= 1],
    ),
    "SquaredL2 + Simplex": (
        prox.SquaredL2(2.0) + prox.Simplex(),
        lambda x: [cp.sum_squares(x), x >= 0, cp.sum(x) == 1],
    ),
    "Entropy + Simplex": (
        prox.Entropy(W) + prox.Simplex(2.0),
        lambda x: [-W @ cp.entr(x), cp.sum(x) == 2],
    ),
    "NonNegative + GroupLasso": (
        prox.NonNegative() + prox.GroupLasso(0.7, LABELS),
        lambda x: [0.7 * _groups(x), x >= 0],
    ),
    "Box + L2Ball": (
        prox.Box(0.1, 0.8) + prox.L2Ball(1.0),
        lambda x: [0, x >= 0.1, x <= 0.8, cp.norm(x) <= 1],
    ),
    "L1 + Hyperplane": (
        prox.L1(W) + prox.Hyperplane(NORMAL, 1.0),
        lambda x: [W @ cp.abs(x), NORMAL @ x == 1],
    ),
}
SHAPES = {"NuclearNorm": (2, 3), "Rowwise": (2, 3), "PSDCone": (3, 3), "LogDet": (3, 3)}


def _scad(a):
    middle = (2 * 3.7 * 0.8 * a - a**2 - 0.8**2) / (2 * 2.7)
    return np.where(a <= 0.8, 0.8 * a, np.where(a <= 3.7 * 0.8, middle, 0.8**2 * 4.7 / 2))


# name: the operator, and its cost of one magnitude
NONCONVEX = {
    "L0": (prox.L0(0.8), lambda a: 0.8 * (a != 0)),
    "MCP": (prox.MCP(0.8, 2.0), lambda a: np.where(a <= 1.6, 0.8 * a - a**2 / 4, 0.64)),
    "SCAD": (prox.SCAD(0.8), _scad),
    "LogSum": (prox.LogSum(0.8, 0.3), lambda a: 0.8 * np.log(1 + a / 0.3)),
    "LHalf": (prox.LHalf(0.8), lambda a: 0.8 * np.sqrt(a)),
    "L0 + SquaredL2": (prox.L0(0.8) + prox.SquaredL2(1.0), lambda a: 0.8 * (a != 0) + a**2 / 2),
}

"""Symmetric matrices that are block diagonal but for a few rows, or but for a low rank:

    [ corner  Bᵀ ]
    [   B     H  ]        and        H + B·D·Bᵀ,        where H = diag(H₁, …, H_K).

Either is solved by factorising all Hₖ side by side, and then one small Schur complement, which
takes only the sum of their BₖᵀHₖ⁻¹Bₖ. Time and memory are linear in K.

References:
    Boyd and Vandenberghe, Convex Optimization, 2004, appendix C.4.
    Curtis, Powell and Reid, "On the estimation of sparse Jacobian matrices", J. Inst. Math. Appl.
    13(1), 1974, for reading one column of every block from a single product.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import NamedSharding, PartitionSpec

from jadmm._linalg import batched, cost
from jadmm._linalg.cholesky import LEAST_SHIFT, Cholesky
from jadmm._linalg.hessian import Map, by_columns
from jadmm._linalg.vectors import epsilon

T = TypeVar("T")


class Pattern(NamedTuple):
    """A flat vector of common entries, and then of groups of equal blocks."""

    common: int
    groups: tuple[tuple[int, ...], ...]  # the number of blocks in each, and their size
    rank: int = 0  # of the term B·D·Bᵀ
    sharding: NamedSharding | None = None  # of an axis of blocks

    @property
    def blocks(self) -> int:
        return sum(count for count, _ in self.groups)

    @property
    def probes(self) -> int:
        """The products that show the whole of an arrow."""
        return self.common + max(size for _, size in self.groups)

    @property
    def entries(self) -> int:
        border = self.common + self.rank
        return border**2 + sum(count * size * (size + border) for count, size in self.groups)

    @property
    def order(self) -> int:
        """That of a dense matrix of as many entries, or of the whole one if that has fewer."""
        size = self.common + sum(map(math.prod, self.groups))
        return min(math.isqrt(self.entries), max(size, self.rank))

    @property
    def cost(self) -> int:
        """Of a factorisation."""
        border = self.common + self.rank
        return cost.inverse(border) + sum(cost.blocks(K, m, border) for K, m in self.groups)

    def split(self, v: Array) -> tuple[Array, list[Array]]:
        """Along the last axis. On a mesh, every device gets the common entries."""
        parts, first = [], self.common
        for count, size in self.groups:
            parts.append(v[..., first : first + count * size].reshape(*v.shape[:-1], count, size))
            first += count * size
        if self.sharding is None or v.ndim > 1:
            return v[..., : self.common], parts
        return self.whole(v[: self.common]), list(map(self.placed, parts))

    def probed(self, fn: Callable[[Array], T], like: Array, written: int) -> T:
        """`fn` of each common unit vector, and then of the j-th of all blocks at once, stacked."""
        own = [self.common + lax.broadcasted_iota(jnp.int32, group, 1) for group in self.groups]
        colours = joined(lax.iota(jnp.int32, self.common), own)
        return by_columns(
            lambda j: fn((colours == j).astype(like.dtype)), self.probes, written + like.size
        )

    def whole(self, array: Array) -> Array:
        """On every device."""
        if self.sharding is None:
            return array
        return lax.with_sharding_constraint(array, self.sharding.update(spec=PartitionSpec()))

    def placed(self, blocks: Array) -> Array:
        """Each on its own device, if they divide evenly."""
        if self.sharding is None or len(blocks) % self.sharding.num_devices:
            return blocks
        return lax.with_sharding_constraint(blocks, self.sharding)


def joined(common: Array, parts: Sequence[Array]) -> Array:
    """XLA gathers an array that is spread over devices to concatenate it, but not to pad it."""
    flat = (part.reshape(*part.shape[:-2], math.prod(part.shape[-2:])) for part in parts)
    own = jnp.concatenate(list(flat), axis=-1)
    if own.ndim == 1 and own.size and common.size and jax.device_count() > 1:
        first = lax.iota(jnp.int32, common.size + own.size) < common.size
        return jnp.where(first, jnp.pad(common, (0, own.size)), jnp.pad(own, (common.size, 0)))
    return jnp.append(common, own, axis=-1)


class Arrow(NamedTuple):
    corner: Array
    blocks: list[Array]  # the Hₖ of each group
    borders: list[Array]  # and its Bₖ

    @staticmethod
    def of(product: Map, pattern: Pattern, like: Array, written: int) -> "Arrow":
        """The matrix of a symmetric map, one use of which writes `written` entries."""
        common = pattern.common
        corner, parts = pattern.probed(lambda v: pattern.split(product(v)), like, written)
        parts = [part.transpose(1, 2, 0) for part in parts]
        blocks = [part[:, :, common : common + part.shape[1]] for part in parts]
        return Arrow(corner[:common], blocks, [part[:, :, :common] for part in parts]).placed(
            pattern
        )

    @staticmethod
    def gram(rows: Sequence[Array], weights: Sequence[Array], pattern: Pattern) -> "Arrow":
        """CᵀWC for a diagonal W. For each group, `rows` is C by (block, row, probe)."""
        common, corner, blocks, borders = pattern.common, [], [], []
        for C, w, (_, size) in zip(rows, weights, pattern.groups, strict=True):
            weighted, own = w[..., None] * C, C[:, :, common : common + size].swapaxes(1, 2)
            corner.append(
                jnp.tensordot(C[:, :, :common], weighted[:, :, :common], ((0, 1), (0, 1)))
            )
            blocks.append(batched.product(own, weighted[:, :, common : common + size]))
            borders.append(batched.product(own, weighted[:, :, :common]))
        return Arrow(jnp.asarray(sum(corner)), blocks, borders)

    def placed(self, pattern: Pattern) -> "Arrow":
        own = jax.tree.map(pattern.placed, (self.blocks, self.borders))
        return Arrow(pattern.whole(self.corner), *own)

    def plus(self, other: "Arrow") -> "Arrow":
        return jax.tree.map(jnp.add, self, other)

    @property
    def pattern(self) -> Pattern:
        return Pattern(len(self.corner), tuple(blocks.shape[:2] for blocks in self.blocks))

    @property
    def diagonal(self) -> Array:
        return joined(jnp.diagonal(self.corner), [jnp.diagonal(b, 0, 1, 2) for b in self.blocks])

    def plus_diagonal(self, diagonal: Array) -> "Arrow":
        common, parts = self.pattern.split(diagonal)
        blocks = list(map(batched.plus_diagonal, self.blocks, parts))
        return self._replace(corner=self.corner + jnp.diag(common), blocks=blocks)

    def times(self, v: Array) -> Array:
        common, parts = self.pattern.split(v)
        groups = zip(self.blocks, self.borders, parts, strict=True)
        own = [batched.times(H, part) + B @ common for H, B, part in groups]
        return joined(self.corner @ common + _contracted(self.borders, parts), own)


class Elimination(NamedTuple):
    """Hₖ⁻¹ = RₖᵀRₖ."""

    roots: list[Array]
    leaning: list[Array]  # the RₖBₖ, shaped like the borders

    @staticmethod
    def of(blocks: Sequence[Array], borders: Sequence[Array]) -> "Elimination":
        """A block that is not positive definite is shifted, as in `cholesky.py`."""
        roots = []
        for matrices in blocks:
            sizes = jnp.abs(jnp.diagonal(matrices, 0, 1, 2))
            sizes = jnp.where(sizes > 0, sizes, jnp.where(sizes.any(), sizes.mean(), 1))
            roots.append(batched.shifted_roots(matrices, sizes, LEAST_SHIFT * epsilon(sizes))[0])
        return Elimination.with_roots(roots, borders)

    @staticmethod
    def with_roots(roots: list[Array], borders: Sequence[Array]) -> "Elimination":
        return Elimination(roots, list(map(batched.product, roots, borders)))

    @property
    def gram(self) -> Array:
        """BᵀH⁻¹B."""
        return jnp.asarray(sum(jnp.tensordot(W, W, ((0, 1), (0, 1))) for W in self.leaning))


class Factor(NamedTuple):
    elimination: Elimination
    schur: Cholesky
    root: Array | None  # L, where D = LLᵀ; None for an arrow

    @staticmethod
    def of(arrow: Arrow) -> "Factor":
        arrow = lax.stop_gradient(arrow)
        elimination = Elimination.of(arrow.blocks, arrow.borders)
        return Factor(elimination, Cholesky.of(arrow.corner - elimination.gram), None)

    @staticmethod
    def of_low_rank(blocks: list[Array], borders: list[Array], middle: Array) -> "Factor":
        """By Woodbury's identity, in a form that needs no inverse of D, which is the `middle`."""
        elimination, factor = (
            Elimination.of(*lax.stop_gradient((blocks, borders))),
            Cholesky.of(middle),
        )
        root = factor.upper.T
        schur = jnp.eye(len(root), dtype=root.dtype) + root.T @ elimination.gram @ root
        return Factor(elimination, Cholesky.of(schur), root)

    def solve(self, target: Array) -> Array:
        (roots, leaning), root = self.elimination, self.root
        groups = tuple(R.shape[:2] for R in roots)
        common, parts = Pattern(leaning[0].shape[2] if root is None else 0, groups).split(target)
        parts = list(map(batched.times, roots, parts))
        if root is None:
            small = common = self.schur.solve(common - _contracted(leaning, parts))
        else:
            small = root @ self.schur.solve(_contracted(leaning, parts) @ root)
        parts = [part - W @ small for part, W in zip(parts, leaning, strict=True)]
        return joined(common, list(map(batched.transposed_times, roots, parts)))


def _contracted(borders: Sequence[Array], parts: Sequence[Array]) -> Array:
    return jnp.asarray(sum(map(jnp.tensordot, parts, borders)))

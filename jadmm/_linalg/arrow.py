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

import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import NamedSharding, PartitionSpec

from jadmm._linalg import batched, cost
from jadmm._linalg.hessian import Map, by_columns
from jadmm._linalg.matrices import Cholesky, Dense, padded, with_least_shift
from jadmm._linalg.vectors import all_finite, diagonal, pieces, select

T = TypeVar("T")


class Sparsity(Protocol):
    """What the rule of cost needs to know of a matrix that is not dense."""

    @property
    def probes(self) -> int: ...

    @property
    def order(self) -> int: ...

    @property
    def cost(self) -> int: ...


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
    def size(self) -> int:
        return self.common + sum(map(math.prod, self.groups))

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
        return min(math.isqrt(self.entries), max(self.size, self.rank))

    @property
    def cost(self) -> int:
        """Of a factorisation."""
        border = self.common + self.rank
        return cost.inverse(border) + sum(cost.blocks(K, m, border) for K, m in self.groups)

    def split(self, v: Array) -> tuple[Array, list[Array]]:
        """Along the last axis. On a mesh, every device gets the common entries."""
        sizes = [self.common, *map(math.prod, self.groups)]
        if self.sharding is None:
            common, *flat = pieces(v, sizes)
        else:  # the transpose of a slice is a pad; see `joined`
            ends = itertools.accumulate(sizes)
            common, *flat = (v[..., end - n : end] for n, end in zip(sizes, ends, strict=True))
        parts = [part.reshape(*v.shape[:-1], *g) for part, g in zip(flat, self.groups, strict=True)]
        if self.sharding is None or v.ndim > 1:
            return common, parts
        return self.whole(common), list(map(self.placed, parts))

    def largest(self, v: Array) -> Array:
        """Each entry replaced by the largest in its block, or among the common ones."""
        common, groups = self.split(v)
        tops = [lax.broadcast_in_dim(lax.reduce_max(v, (1,)), v.shape, (0,)) for v in groups]
        return joined(jnp.full_like(common, lax.reduce_max(common, (0,))), tops)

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
    flat = [part.reshape(*part.shape[:-2], math.prod(part.shape[-2:])) for part in parts]
    own = flat[0] if len(flat) == 1 else lax.concatenate(flat, flat[0].ndim - 1)
    if not common.size:
        return own
    if own.ndim == 1 and own.size and jax.device_count() > 1:
        first = lax.iota(jnp.int32, common.size + own.size) < common.size
        return jnp.where(first, jnp.pad(common, (0, own.size)), jnp.pad(own, (common.size, 0)))
    return lax.concatenate([common, own], own.ndim - 1)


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
        return joined(diagonal(self.corner), list(map(diagonal, self.blocks)))

    def plus_diagonal(self, added: Array) -> "Arrow":
        common, parts = self.pattern.split(added)
        blocks = list(map(batched.plus_diagonal, self.blocks, parts))
        return self._replace(corner=Dense(self.corner).plus_diagonal(common).entries, blocks=blocks)

    def matvec(self, v: Array) -> Array:
        common, parts = self.pattern.split(v)
        groups = zip(self.blocks, self.borders, parts, strict=True)
        own = [batched.times(H, part) + B @ common for H, B, part in groups]
        return joined(self.corner @ common + _contracted(self.borders, parts), own)

    def factor(self) -> "Factor":
        arrow = lax.stop_gradient(self)
        elimination = Elimination.of(arrow.blocks, arrow.borders)
        return Factor(elimination, Dense(arrow.corner - elimination.gram).factor(), None)


class Elimination(NamedTuple):
    """Hₖ⁻¹ = RₖᵀRₖ."""

    roots: list[Array]
    leaning: list[Array]  # the RₖBₖ, shaped like the borders

    @staticmethod
    def of(blocks: Sequence[Array], borders: Sequence[Array]) -> "Elimination":
        roots = list(map(batched.roots, blocks))
        return Elimination(roots, list(map(batched.product, roots, borders)))

    @property
    def gram(self) -> Array:
        """BᵀH⁻¹B."""
        return jnp.asarray(sum(jnp.tensordot(W, W, ((0, 1), (0, 1))) for W in self.leaning))


class Factor(NamedTuple):
    elimination: Elimination
    schur: Cholesky
    root: Cholesky | None  # L, where D = LLᵀ; None for an arrow

    @property
    def ok(self) -> Array:
        """Whether every block and the Schur complement were positive definite."""
        pivots = [roots[:, -1:, -1:] for roots in self.elimination.roots]
        return all_finite(*pivots, self.schur.lower[-1:, -1:])

    @staticmethod
    def of_low_rank(blocks: list[Array], borders: list[Array], middle: Array) -> "Factor":
        """By Woodbury's identity, in a form that needs no inverse of D, which is the `middle`."""
        elimination = Elimination.of(blocks, borders)
        sizes = jnp.abs(jnp.diagonal(middle))
        sizes = select(sizes > 0, sizes, jnp.full_like(sizes, select(sizes.any(), sizes.max(), 1)))

        def shifted(shift: Array) -> Cholesky:  # D may be singular or indefinite
            return padded(Dense(middle), shift * sizes).factor()

        factor = with_least_shift(shifted, lambda factor: factor.ok, middle)
        root = factor.lower
        schur = jnp.eye(len(root), dtype=root.dtype) + root.T @ elimination.gram @ root
        return Factor(elimination, padded(Dense(schur), 0 * root[0]).factor(), factor)

    def solve(self, target: Array) -> Array:
        common, parts, reduced = self._forward(target)
        if self.root is None:
            common = self.schur.solve(common - reduced)
            return self._backward(common, parts, common)
        root = self.root.lower
        return self._backward(common, parts, root @ self.schur.solve(reduced @ root))

    def solve_with_total(self, target: Array, pull: Array) -> tuple[Array, Array]:
        """The solution v for `target` + B·`pull`, and Bᵀv.

        Where D is large, so is the pull, and Bᵀv is small. Neither may then pass through H⁻¹, whose
        rounding would swamp the rest.
        """
        assert self.root is not None
        common, parts, reduced = self._forward(target)
        pull = self.root.forward(pull)
        small = self.schur.solve(reduced @ self.root.lower - pull)
        total = self.root.backward(small + pull)
        return self._backward(common, parts, self.root.lower @ small), total

    def _forward(self, target: Array) -> tuple[Array, list[Array], Array]:
        roots, leaning = self.elimination
        shared = leaning[0].shape[2] if self.root is None else 0
        common, parts = Pattern(shared, tuple(R.shape[:2] for R in roots)).split(target)
        parts = list(map(batched.times, roots, parts))
        return common, parts, _contracted(leaning, parts)

    def _backward(self, common: Array, parts: list[Array], small: Array) -> Array:
        roots, leaning = self.elimination
        parts = [part - W @ small for part, W in zip(parts, leaning, strict=True)]
        return joined(common, list(map(batched.transposed_times, roots, parts)))


def _contracted(borders: Sequence[Array], parts: Sequence[Array]) -> Array:
    return jnp.asarray(sum(map(jnp.tensordot, parts, borders)))

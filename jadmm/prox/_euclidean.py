"""Operators built on Euclidean norms: of all of x, or of groups of its entries."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike

from jadmm._inputs.arguments import nonnegative, whole_number
from jadmm._inputs.node import PyTree, is_traced
from jadmm._linalg.vectors import ratio, root
from jadmm.prox._arrays import (
    floats,
    indicator,
    length,
    like,
    real_only,
    scalar,
    share,
    slack,
    times,
)
from jadmm.prox._base import Joint, Prox, is_scalar, per_entry
from jadmm.prox._entrywise import L1, soft_threshold
from jadmm.prox._secular import secular_roots


def _kept_share(size: Array, threshold: Array) -> Array:
    """What shrinking leaves of a vector of that size. With no threshold that is all, even at 0."""
    return jnp.where(
        (size == 0) & (threshold == 0), 1, ratio(soft_threshold(size, threshold), size)
    )


def _kept_shares(v: Array, thresholds: Array, index: Array | None = None, count: int = 1) -> Array:
    """The same with a threshold for each entry, in groups or as one."""
    norms = secular_roots(v, thresholds, index, count)
    return jnp.where(thresholds == 0, 1, share(norms, thresholds))


class L2Norm(Joint):
    """weight·‖x‖₂, not squared."""

    convex = _finite = _homogeneous = _grouped = _any_steps = True

    def __init__(self, weight: PyTree = 1.0) -> None:
        self.weight = nonnegative(weight, "weight")

    def _value(self, x: Array) -> Array:
        return scalar(self, "weight", x) * length(x)

    def _prox(self, v: Array, step: Array) -> Array:
        threshold = step * scalar(self, "weight", v)
        kept = _kept_shares(v, threshold) if step.ndim else _kept_share(length(v), threshold)
        return times(v, kept)


class L2Ball(Joint):
    """The set ‖x‖₂ ≤ radius."""

    convex = _indicator = _grouped = _any_steps = True

    def __init__(self, radius: PyTree = 1.0) -> None:
        self.radius = nonnegative(radius, "radius")

    def _value(self, x: Array) -> Array:
        return indicator(length(x) <= scalar(self, "radius", x) * (1 + slack(x)), x)

    def _prox(self, v: Array, step: Array) -> Array:
        radius = scalar(self, "radius", v)
        inside = (length(v) <= radius) & (radius > 0)
        if step.ndim:  # the nearest point in that metric, which the last line only rounds anew
            d = jnp.where(inside, 1, radius) / step
            kept = share(d, secular_roots(times(v, 1 / step), d))
            v = jnp.where(inside, v, times(v, kept))
        return jnp.where(inside, v, times(v, ratio(radius, length(v))))


class SecondOrderCone(Joint):
    """The set ‖x[:-1]‖₂ ≤ x[-1]."""

    convex = _homogeneous = _indicator = True

    def _value(self, x: Array) -> Array:
        return indicator(length(real_only(self, x)[:-1]) <= x[-1] * (1 + slack(x)), x)

    def _prox(self, v: Array, step: Array) -> Array:
        size = length(real_only(self, v)[:-1])
        height = jnp.maximum(size + v[-1], 0) / 2
        return jnp.where(size <= v[-1], v, jnp.append(ratio(height, size) * v[:-1], height))


class GroupLasso(Prox):
    """Σ weight·‖x_g‖₂ over groups g that do not overlap.

    Args:
        weight: a scalar, or one value per group, in the sorted order of the labels.
        groups: a label for each entry of the flattened x; or a number, for consecutive groups of
            that size; or None, for groups along the last axis, such as the rows of a matrix.
    """

    convex = _finite = _homogeneous = _differentiable = _grouped = _any_steps = True
    _static = ("_size", "_count")

    def __init__(self, weight: ArrayLike = 1.0, groups: PyTree = None) -> None:
        if isinstance(weight, dict):
            raise TypeError("weight of GroupLasso cannot be a dict: use PerLeaf to free a leaf")
        self.weight = nonnegative(weight, "weight")
        if is_traced(groups):
            raise TypeError("groups cannot be traced: pass a NumPy array or a group size")
        labelled = groups is not None and np.ndim(groups) > 0
        self._size = None if groups is None or labelled else whole_number(groups, "groups")
        labels, index = np.unique(np.ravel(groups) if labelled else [], return_inverse=True)
        self._index, self._count = index.astype(np.int32) if labelled else None, len(labels)

    def _grouping(self, x: PyTree) -> tuple[Array, Array, Array]:
        """Each entry's group, and each group's norm and weight."""
        vector, _ = ravel_pytree(x)
        if self._index is None:
            index, count = self._regular_groups(x, vector.size)
        elif self._index.size == vector.size:
            index, count = jnp.asarray(self._index), self._count
        else:
            raise ValueError(
                f"groups has {self._index.size} labels, but x has {vector.size} entries"
            )
        if np.shape(self.weight) not in ((), (count,)):
            raise ValueError(f"weight has shape {np.shape(self.weight)}, but x has {count} groups")
        squares = jax.ops.segment_sum((vector * vector.conj()).real, index, count)
        return index, root(squares), like(self.weight, vector)

    def _regular_groups(self, x: PyTree, entries: int) -> tuple[Array, int]:
        if self._size is not None:
            if entries % self._size:
                raise ValueError(f"groups is {self._size}, which does not divide {entries} entries")
            return jnp.arange(entries, dtype=jnp.int32) // self._size, entries // self._size
        pieces, count = [], 0
        for leaf in jax.tree.leaves(x):
            width = leaf.shape[-1] if leaf.ndim else 1
            pieces.append(count + jnp.arange(leaf.size, dtype=jnp.int32) // width)
            count += leaf.size // width
        return jnp.concatenate(pieces), count

    def value(self, x: PyTree) -> Array:
        _, norms, weight = self._grouping(floats(x))
        return jnp.sum(weight * norms)

    def prox(self, v: PyTree, step: ArrayLike) -> PyTree:
        vector, unravel = ravel_pytree(floats(v))
        index, norms, weight = self._grouping(floats(v))
        if is_scalar(step):
            kept = _kept_share(norms, like(step, vector) * weight)[index]
        else:
            weights = weight[index] if weight.ndim else weight
            thresholds = per_entry(step, floats(v), "step") * weights
            kept = _kept_shares(vector, thresholds, index, len(norms))
        return unravel(times(vector, kept))

    def _means(self, v: PyTree) -> PyTree:
        (vector, unravel), (index, norms, _) = ravel_pytree(v), self._grouping(v)
        both = jnp.stack([vector, jnp.ones_like(vector)], 1)
        sums, counts = jax.ops.segment_sum(both, index, len(norms))[index].T
        return unravel(sums / counts)


class SparseGroupLasso(Prox):
    """`L1(l1) + GroupLasso(weight, groups)`."""

    convex = _finite = _homogeneous = _differentiable = _grouped = _any_steps = True

    def __init__(self, l1: PyTree, weight: ArrayLike, groups: PyTree = None) -> None:
        self.entries, self.groups = L1(nonnegative(l1, "l1")), GroupLasso(weight, groups)

    def value(self, x: PyTree) -> Array:
        return self.entries.value(x) + self.groups.value(x)

    def prox(self, v: PyTree, step: ArrayLike) -> PyTree:
        return self.groups.prox(self.entries.prox(v, step), step)

    def _means(self, v: PyTree) -> PyTree:
        return self.groups._means(v)

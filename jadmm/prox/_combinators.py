"""Operators made from other operators, or from the user's functions."""

from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jadmm._inputs.arguments import checked, function, nonnegative
from jadmm._inputs.node import Function, PyTree, describe
from jadmm._inputs.regularizer import Operator, all_are, is_operator, require_operator
from jadmm.prox._arrays import floats, spread
from jadmm.prox._base import ARITHMETIC, Prox

_ROUNDINGS = 8  # of a projection, a sum and a difference, with a factor of two to spare


def _inherited(flag: str) -> bool:
    return cast(bool, property(lambda self: all_are(flag, *self._parts())))


class Composed(Prox):
    """An operator that has each property exactly if all of its parts have it."""

    def _parts(self) -> list[Operator]:
        raise NotImplementedError

    convex = _inherited("convex")
    separable = _inherited("separable")
    _entry_steps = _inherited("_entry_steps")
    _differentiable = _inherited("_differentiable")
    _homogeneous = _inherited("_homogeneous")
    _indicator = _inherited("_indicator")
    _polyhedral = _inherited("_polyhedral")
    _piecewise_quadratic = _inherited("_piecewise_quadratic")
    _smooth = _inherited("_smooth")
    _finite = _inherited("_finite")

    @property
    def _rounded(self) -> bool:  # type: ignore[override]
        return any(all_are("_rounded", part) for part in self._parts())


class Arranged(Composed):
    """An operator that hands its steps on to its parts."""

    @property
    def _any_steps(self) -> bool:  # type: ignore[override]
        flags = "_any_steps", "_entry_steps", "separable"
        return all(any(all_are(flag, part) for flag in flags) for part in self._parts())


class Modified(Arranged):
    """One operator, changed in a way that keeps its groups of entries."""

    operator: Operator
    _grouped = _inherited("_grouped")

    def _parts(self) -> list[Operator]:
        return [self.operator]

    def _means(self, v: PyTree) -> PyTree:
        return cast(Prox, self.operator)._means(v)


class Scaled(Modified):
    """factor·h(x), for a scalar factor ≥ 0; also written `factor * operator`. Sets stay."""

    _congruent = _inherited("_congruent")

    def __init__(self, operator: Prox, factor: ArrayLike) -> None:
        self.operator = require_operator(operator, "operator")
        self.factor = nonnegative(factor, "factor")
        if np.ndim(self.factor):
            raise ValueError(f"factor must be a scalar, got shape {np.shape(self.factor)}")

    def value(self, x: PyTree) -> Array:
        value = jnp.asarray(self.operator.value(x))
        outside = jnp.isinf(value)
        scaled = jnp.asarray(self.factor, value.dtype) * jnp.where(outside, 0, value)
        return jnp.where(outside, value, scaled)

    def prox(self, v: PyTree, step: ArrayLike) -> PyTree:
        return self.operator.prox(v, jax.tree.map(lambda s: s * self.factor, step))


ARITHMETIC["*"] = Scaled


class Shifted(Modified):
    """h(x − center), where the center is a scalar, an array or a pytree prefix of x."""

    _homogeneous = False

    def __init__(self, operator: Prox, center: PyTree) -> None:
        self.operator = require_operator(operator, "operator")
        self.center = checked(center, "center", np.isfinite, "finite")

    def _moved(self, x: PyTree, sign: int) -> PyTree:
        leaves, treedef = jax.tree.flatten(x)
        centers = spread(self.center, x, "center")
        return jax.tree.unflatten(
            treedef, [a + sign * c.astype(a.dtype) for a, c in zip(leaves, centers, strict=True)]
        )

    def value(self, x: PyTree) -> Array:
        x = floats(x)
        offset = self._moved(x, -1)
        value = self.operator.value(offset)
        # Adding the center and taking it off again can round a point out of a set.
        eps = jnp.finfo(jax.tree.leaves(x)[0].dtype).eps
        nearest = self.operator.prox(offset, eps**2)
        triples = zip(*map(jax.tree.leaves, (nearest, offset, x)), strict=True)
        allowed = _ROUNDINGS * eps
        close = [jnp.abs(a - b).max() <= allowed * jnp.abs(c).max() for a, b, c in triples]
        forgiven = jnp.isinf(value) & jnp.all(jnp.stack(close))
        return jnp.where(forgiven, self.operator.value(nearest), value)

    def prox(self, v: PyTree, step: ArrayLike) -> PyTree:
        return self._moved(self.operator.prox(self._moved(floats(v), -1), step), 1)


class PerLeaf(Arranged):
    """A different operator, or None, for each part of x: a pytree prefix of x.

    Examples:
        >>> from jadmm.prox import L1
        >>> operator = PerLeaf({"slopes": L1(1.0), "intercept": None})
        >>> float(operator.value({"slopes": jnp.array([1.0, -2.0]), "intercept": 5.0}))
        3.0
    """

    _grouped = True

    def __init__(self, operators: PyTree) -> None:
        self.operators = operators
        for part in self._parts():
            require_operator(part, "every leaf of operators")

    def _parts(self) -> list[Operator]:
        return jax.tree.leaves(self.operators, is_leaf=is_operator)

    def _over_parts(self, fn: Function, *trees: PyTree) -> PyTree:
        def is_part(node: object) -> bool:
            return node is None or is_operator(node)

        try:
            jax.tree.map(lambda *_: None, self.operators, trees[0], is_leaf=is_part)
        except ValueError as error:
            raise ValueError(f"operators must be a pytree prefix of x: {error}") from None
        return jax.tree.map(fn, self.operators, *trees, is_leaf=is_part)

    def value(self, x: PyTree) -> Array:
        values = self._over_parts(lambda op, part: None if op is None else op.value(part), x)
        return jnp.asarray(sum(jax.tree.leaves(values), 0.0))

    def prox(self, v: PyTree, step: ArrayLike) -> PyTree:
        if jax.tree_util.all_leaves([step]):
            return self._over_parts(lambda op, part: op.prox(part, step) if op else part, v)

        def one(operator: Operator | None, part: PyTree, step: PyTree) -> PyTree:
            step = operator._taken(step) if isinstance(operator, Prox) else step
            return operator.prox(part, step) if operator else part

        return self._over_parts(one, v, step)

    def _means(self, v: PyTree) -> PyTree:
        return self._over_parts(lambda op, part: op._means(part) if op else part, v)


class Rowwise(Arranged):
    """The operator on each row of an array by itself, summed; and so for each array of a pytree.

    A row is an item along the first axis. All rows share the operator's parameters.

    Examples:
        >>> from jadmm.prox import Simplex
        >>> Rowwise(Simplex()).prox(jnp.array([[3.0, 0.0], [1.0, 1.0]]), 1.0).tolist()
        [[1.0, 0.0], [0.5, 0.5]]
    """

    _grouped = True

    def __init__(self, operator: Prox) -> None:
        self.operator = require_operator(operator, "operator")

    def _parts(self) -> list[Operator]:
        return [self.operator]

    def _arrays(self, x: PyTree) -> PyTree:
        x = floats(x)
        if any(leaf.ndim < 2 for leaf in jax.tree.leaves(x)):
            shapes = jax.tree.map(jnp.shape, x)
            raise ValueError(f"Rowwise needs arrays of two or more axes, but x has shape {shapes}")
        return x

    def value(self, x: PyTree) -> Array:
        leaves = jax.tree.leaves(self._arrays(x))
        return jnp.asarray(sum(jax.vmap(self.operator.value)(leaf).sum() for leaf in leaves))

    def prox(self, v: PyTree, step: ArrayLike) -> PyTree:
        def rows(leaf: Array, step: Array) -> Array:
            if step.ndim:
                steps = jnp.broadcast_to(step, leaf.shape)
                if isinstance(self.operator, Prox):
                    steps = jax.vmap(self.operator._taken)(steps)
                return jax.vmap(self.operator.prox)(leaf, steps)
            return jax.vmap(self.operator.prox, (0, None))(leaf, step)

        leaves, treedef = jax.tree.flatten(v := self._arrays(v))
        return jax.tree.unflatten(treedef, map(rows, leaves, spread(step, v, "step")))

    def _means(self, v: PyTree) -> PyTree:
        return jax.tree.map(jax.vmap(cast(Prox, self.operator)._means), v)


class Custom(Prox):
    """Your own h, from `value(x)` and `prox(v, step)`. Declare it `convex` only if it is.

    Declare it `separable` if it is a sum over entries, and `prox` also takes a `step` shaped like
    v. The default solver then scales each variable by itself, as for the built-in operators.
    """

    _static = ("_value", "_prox", "convex", "separable")

    def __init__(
        self, value: Function, prox: Function, convex: bool = False, separable: bool = False
    ) -> None:
        self._value, self._prox = function(value, "value"), function(prox, "prox")
        self.convex, self.separable = bool(convex), bool(separable)

    def value(self, x: PyTree) -> Array:
        return self._value(x)

    def prox(self, v: PyTree, step: ArrayLike) -> PyTree:
        return self._prox(v, step)

    def __repr__(self) -> str:
        return f"Custom({describe(self._value)}, {describe(self._prox)}, convex={self.convex})"

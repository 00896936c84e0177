"""The protocol, and the three ways in which operators read a pytree."""

from collections.abc import Callable
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike

from jadmm._inputs.node import Node, PyTree
from jadmm._inputs.regularizer import Operator
from jadmm.prox._arrays import floats, like, on_magnitudes, spread

# The operators of a sum and a multiple. They subclass `Prox`, and so enter themselves here.
ARITHMETIC: dict[str, Callable[..., "Prox"]] = {}


class Prox(Node):
    """The base of all operators: subclass it and write `value` and `prox`.

    Its attributes are traced. Set `convex = True` on the class if the function is convex, and
    `separable = True` if it is a sum over entries. `prox` must then also take a `step` shaped like
    v, which lets the default solver scale each variable by itself.
    `a + b` is the operator of the sum, and `2.0 * a` that of a multiple.

    Examples:
        >>> class Linear(Prox):
        ...     convex = True
        ...     def __init__(self, slope):
        ...         self.slope = slope
        ...     def value(self, x):
        ...         return self.slope * jnp.sum(x)
        ...     def prox(self, v, step):
        ...         return v - step * self.slope
        >>> (2.0 * Linear(1.0)).prox(jnp.ones(2), 0.25).tolist()
        [0.5, 0.5]
    """

    convex = False
    separable = False
    _entry_steps = False  # `prox` takes one step per entry, even if it couples them
    _grouped = False  # it takes those if they are equal within each group that `_means` has
    _any_steps = False  # it takes unequal ones too, though by an iteration
    _differentiable = False  # autodiff gives the derivative of `prox`, exactly and cheaply
    _congruent = False  # of one square matrix, and `prox` takes steps tᵢⱼ = √(tᵢᵢ·tⱼⱼ)
    _homogeneous = False  # convex, and h(cx) = c·h(x) for c > 0
    _indicator = False
    _polyhedral = False  # convex, and in each entry linear but for bounds and at most one kink
    _piecewise_quadratic = False  # it is that, plus a quadratic that is least at the kink
    _rounded = False  # or it has no bounds, and its kink is rounded as Huber's is
    _smooth = False  # convex, with a gradient everywhere
    _finite = False  # everywhere
    __array_ufunc__ = None  # so that a NumPy number times an operator comes to `__rmul__`

    def value(self, x: PyTree) -> Array:
        """h(x). For a set it is 0 inside and inf outside."""
        raise NotImplementedError(f"{type(self).__name__} must define value")

    def prox(self, v: PyTree, step: ArrayLike) -> PyTree:
        """argmin h(x) + ‖x − v‖²/(2·step), shaped like v."""
        raise NotImplementedError(f"{type(self).__name__} must define prox")

    def _means(self, v: PyTree) -> PyTree:
        """v, with the mean of each group of entries that must share a step in place of those."""
        if self._entry_steps or self.separable:
            return v
        mean = ravel_pytree(v)[0].mean()
        return jax.tree.map(lambda leaf: jnp.full_like(leaf, mean), v)

    def _taken(self, step: PyTree) -> PyTree:
        """The argument for `prox`, from steps that have been through `_means`."""
        whole = self._entry_steps or self.separable or self._grouped
        return step if whole else ravel_pytree(step)[0].max(initial=0)

    def __add__(self, other: Operator) -> "Prox":
        return ARITHMETIC["+"](self, other)

    __radd__ = __add__

    def __mul__(self, factor: ArrayLike) -> "Prox":
        return ARITHMETIC["*"](self, factor)

    __rmul__ = __mul__


class Entrywise(Prox):
    """A sum over entries. `_value` and `_prox` get one leaf and its share of `_parameters`."""

    separable = _entry_steps = _differentiable = True
    _parameters: ClassVar[tuple[str, ...]] = ("weight",)
    _value: Callable[..., Array]
    _prox: Callable[..., Array]

    def _shares(self, x: PyTree) -> list[list[Array]]:
        return [spread(getattr(self, name), x, name) for name in self._parameters]

    def value(self, x: PyTree) -> Array:
        x = floats(x)
        parts = map(self._value, jax.tree.leaves(x), *self._shares(x))
        return jnp.asarray(sum(jnp.sum(part) for part in parts))

    def prox(self, v: PyTree, step: ArrayLike) -> PyTree:
        v = floats(v)
        leaves, treedef = jax.tree.flatten(v)
        return jax.tree.unflatten(
            treedef, map(self._prox, leaves, spread(step, v, "step"), *self._shares(v))
        )


class Radial(Entrywise):
    """Entrywise in the magnitudes: `_cost` and `_shrink` see those, and signs or phases stay."""

    _finite = True
    _cost: Callable[..., Array]
    _shrink: Callable[..., Array]

    def _value(self, x: Array, *parameters: Array) -> Array:
        return self._cost(jnp.abs(x), *parameters)

    def _prox(self, v: Array, step: Array, *parameters: Array) -> Array:
        return on_magnitudes(lambda size: self._shrink(size, step, *parameters), v)


class Joint(Prox):
    """A function of all entries together. `_value` and `_prox` get them as one vector.

    `_parameters` name the attributes that have one value per entry; others must be scalars.
    """

    _differentiable = True
    _parameters: ClassVar[tuple[str, ...]] = ()
    _value: Callable[..., Array]
    _prox: Callable[..., Array]

    def _shares(self, x: PyTree) -> list[Array]:
        return [per_entry(getattr(self, name), x, name) for name in self._parameters]

    def value(self, x: PyTree) -> Array:
        x = floats(x)
        return self._value(ravel_pytree(x)[0], *self._shares(x))

    def prox(self, v: PyTree, step: ArrayLike) -> PyTree:
        v = floats(v)
        vector, unravel = ravel_pytree(v)
        if (self._entry_steps or self._grouped) and not is_scalar(step):
            step = per_entry(step, v, "step")
        return unravel(self._prox(vector, like(step, vector), *self._shares(v)))


def is_scalar(step: PyTree) -> bool:
    return jax.tree_util.all_leaves([step]) and jnp.ndim(step) == 0


def per_entry(parameter: PyTree, x: PyTree, name: str) -> Array:
    pairs = zip(spread(parameter, x, name), jax.tree.leaves(x), strict=True)
    return jnp.concatenate([jnp.broadcast_to(p, a.shape).ravel() for p, a in pairs])


class Leafwise(Prox):
    """The same function of each leaf, which must have `_ndim` axes."""

    _ndim: ClassVar[int] = 2
    _value: Callable[..., Array]
    _prox: Callable[..., Array]

    def _leaves(self, x: PyTree) -> PyTree:
        x = floats(x)
        if any(leaf.ndim != self._ndim for leaf in jax.tree.leaves(x)):
            raise ValueError(
                f"{type(self).__name__} needs {self._ndim}-dimensional leaves, but x has shapes "
                f"{jax.tree.map(jnp.shape, x)}; PerLeaf applies it to some of them only"
            )
        return x

    def value(self, x: PyTree) -> Array:
        return jnp.asarray(sum(map(self._value, jax.tree.leaves(self._leaves(x)))))

    def prox(self, v: PyTree, step: ArrayLike) -> PyTree:
        return jax.tree.map(lambda leaf: self._prox(leaf, like(step, leaf)), self._leaves(v))

"""A regulariser seen as a function of one real vector."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol, TypeGuard, cast

import jax
import jax.numpy as jnp
from jax import Array, lax

from jadmm._inputs.arguments import real_scalar
from jadmm._inputs.layout import Layout
from jadmm._inputs.node import Function, PyTree, describe
from jadmm._linalg.vectors import norm, outer, select

# All that solvers learn from an operator, besides `value` and `prox`.
FLAGS = ("convex", "separable", "_entry_steps", "_differentiable")


class Operator(Protocol):
    """What users give as a regulariser. It need not be a `Prox`, and may lack any of the flags."""

    def value(self, x: PyTree) -> Array: ...

    def prox(self, v: PyTree, step: PyTree) -> PyTree: ...


class Grouped(Protocol):
    def _means(self, v: PyTree) -> PyTree: ...


@dataclass(frozen=True)
class Regularizer:
    """A function h of a flat vector, its proximal operator, and what is known of its structure."""

    value: Callable[[Array], Array]
    prox: Callable[[Array, Array], Array]
    convex: bool = True
    separable: bool = True  # a sum over entries
    differentiable: bool = False  # `prox` has a cheap and exact derivative
    absent: bool = False  # h = 0
    entry_steps: bool = True  # `prox` takes one step per entry, as that of any separable h does
    # n, if x is an n × n matrix and `prox` takes steps of the form tᵢⱼ = √(tᵢᵢ·tⱼⱼ); otherwise 0.
    congruent: int = 0
    polyhedral: bool = False  # in each entry it is linear, but for bounds and at most one kink
    piecewise_quadratic: bool = False  # it is that, plus a quadratic that is least at the kink
    rounded: bool = False  # or, in entries without bounds, the kink may be rounded as Huber's is
    smooth: bool = False  # it is convex and has a gradient everywhere
    finite: bool = False  # h has no set, so any x is feasible
    of_boxes: bool = False  # it is joined from parts whose sets are boxes
    indicator: bool = False  # h is 0 on a set and inf outside it
    # Set if h couples entries only within groups. It replaces each entry by its group's mean.
    # `prox` then takes a step for each entry, so long as the steps within a group are equal.
    mean: Callable[[Array], Array] | None = None
    iterates: bool = False  # it takes unequal ones too, by an iteration
    # The prox for any array of steps, if h has one. Derivatives use it even where solvers do not.
    weighted: Callable[[Array, Array], Array] | None = None

    @property
    def is_box(self) -> bool:
        """Whether the set on which h is finite is a product of intervals."""
        return self.separable or self.finite or self.of_boxes

    @property
    def any_steps(self) -> bool:
        """Whether `prox` takes any array of steps."""
        return self.entry_steps or self.iterates

    @property
    def has_steps(self) -> bool:
        """Whether `prox` takes an array of steps, once that has been through `evened`."""
        return self.entry_steps or self.mean is not None

    def evened(self, scales: Array) -> Array:
        """Positive scales, with those that must share a step replaced by their geometric mean."""
        return scales if self.any_steps else jnp.exp(self.averaged(jnp.log(scales)))

    def averaged(self, v: Array) -> Array:
        """Replace each entry by the mean over the entries with which h couples it."""
        if self.mean is not None:
            return self.mean(v)
        return v if self.separable else jnp.full_like(v, v.mean())

    def pooled(self, sizes: Array) -> Array:
        """Magnitudes in a form that `prox` accepts as steps.

        Coupled entries get their root mean square. If `congruent`, entry ij gets √(sᵢᵢ·sⱼⱼ).
        """
        if self.separable:
            return sizes
        if self.mean is not None:
            return jnp.sqrt(self.mean(sizes**2))
        if not self.congruent:
            return jnp.full_like(sizes, norm(sizes) / sizes.size**0.5)
        return outer(jnp.sqrt(sizes[:: self.congruent + 1])).ravel()

    def taken(self, steps: Array) -> Array:
        """The step argument of `prox`: all of `steps`, or the first if it takes only a scalar."""
        return steps if self.has_steps or self.congruent else steps[(0,) * steps.ndim]

    def stepped(self, v: Array, steps: Array, as_given: bool = False) -> Array:
        """The prox at what is `taken` of an array of steps; or at all of them, by `weighted`."""
        if as_given and self.weighted is not None:
            return self.weighted(v, steps)
        return self.prox(v, self.taken(steps) if jnp.ndim(steps) else steps)

    @property
    def closed_form(self) -> bool:
        """Whether `prox` is a formula, and so rounds less than an SVD or an iteration does."""
        return self.separable or self.differentiable

    def shared_size(self, x: Array) -> Array:
        """The magnitude that sets the rounding error of a prox that mixes entries, like an SVD."""
        return jnp.zeros_like(x) if self.closed_form else self.pooled(jnp.abs(x))

    def curvature(self, x: Array) -> Array:
        """The second derivatives of a separable h; zero where they are not finite."""
        found = jax.jvp(jax.grad(self.value), (x,), (jnp.ones_like(x),))[1]
        return select(lax.is_finite(found), found, 0)

    def project(self, x: Array) -> Array:
        """The nearest point at which h is finite: the prox at a step too short to do more."""
        if self.finite:
            return x
        return self.prox(x, jnp.asarray(jnp.finfo(x.dtype).eps ** 2, x.dtype))

    def admit(self, x: Array) -> Array:
        """x itself if it is in the constraint set, or else the nearest point that is."""
        if self.finite or (self.separable and self.indicator):  # a box moves no point inside it
            return self.project(x)
        if self.separable:
            return lax.select(jnp.isfinite(self.value(x)), x, self.project(x))
        return lax.cond(jnp.isfinite(self.value(x)), lambda same: same, self.project, x)


NO_REGULARIZER = Regularizer(
    lambda x: jnp.zeros((), x.dtype),
    lambda v, _: v,
    differentiable=True,
    absent=True,
    polyhedral=True,
    piecewise_quadratic=True,
    smooth=True,
    finite=True,
    indicator=True,
)


def joined(
    parts: Sequence[Regularizer], value: Callable, prox: Callable, mean: Callable | None = None
) -> Regularizer:
    """The sum of regularisers of separate variables. It has a property if every part has it.

    `prox` passes its third argument on to the parts' `stepped`.
    """
    if all(part.absent for part in parts):
        return NO_REGULARIZER
    names = ["convex", "separable", "differentiable", "entry_steps", "finite", "indicator"]
    names += ["polyhedral", "piecewise_quadratic", "smooth"]
    flags: dict[str, Any] = {name: all(vars(part)[name] for part in parts) for name in names}
    rounded, of_boxes = any(part.rounded for part in parts), all(part.is_box for part in parts)
    whole = Regularizer(value, prox, rounded=rounded, of_boxes=of_boxes, **flags)
    if all(part.entry_steps or part.weighted for part in parts):
        whole = replace(whole, weighted=lambda v, steps: prox(v, steps, True))
    return whole if whole.separable else replace(whole, mean=mean)


def all_are(flag: str, *operators: object) -> bool:
    """Whether every operator has that attribute of `Prox`, and it is true."""
    return all(getattr(operator, flag, False) for operator in operators)


def is_operator(candidate: object) -> TypeGuard[Operator]:
    methods = (getattr(candidate, name, None) for name in ("value", "prox"))
    return all(map(callable, methods)) and not isinstance(candidate, type)


def is_rule(candidate: object) -> TypeGuard[Function]:
    """Whether this is a function from a block's data to its operator, and not an operator."""
    return callable(candidate) and not (is_operator(candidate) or isinstance(candidate, type))


def operator_or_none(candidate: object, name: str = "regularizer") -> Operator | None:
    if candidate is None or is_operator(candidate):
        return candidate
    raise TypeError(
        f"{name} must have value(x) and prox(v, step), like jadmm.prox.L1(0.1); "
        f"got {describe(candidate)}"
    )


def on_vector(candidate: object, layout: Layout) -> Regularizer:
    """An operator on the user's pytree, or None, as a `Regularizer` of the flat vector."""
    if (operator := operator_or_none(candidate)) is None:
        return NO_REGULARIZER

    def value(x: Array) -> Array:
        return real_scalar(operator.value(layout.variables(x)), "regularizer.value", x.dtype)

    def prox(v: Array, step: Array) -> Array:
        steps = layout.variables(step) if jnp.ndim(step) else step
        result = operator.prox(layout.variables(v), steps)
        try:
            return layout.pack(result)
        except ValueError as error:
            raise ValueError(f"regularizer.prox must keep the shape of x: {error}") from None

    separable = all_are("separable", operator) and layout.is_real
    entry_steps = separable or (all_are("_entry_steps", operator) and layout.is_real)
    any_steps = entry_steps or (all_are("_any_steps", operator) and layout.is_real)
    square = all_are("_congruent", operator) and len(layout.shape) == 2
    return Regularizer(
        value,
        prox,
        convex=all_are("convex", operator),
        separable=separable,
        differentiable=all_are("_differentiable", operator),
        entry_steps=entry_steps,
        congruent=layout.shape[0] if square else 0,
        polyhedral=separable and all_are("_polyhedral", operator),
        piecewise_quadratic=separable and all_are("_piecewise_quadratic", operator),
        rounded=all_are("_rounded", operator),
        smooth=all_are("_smooth", operator),
        finite=all_are("_finite", operator),
        indicator=all_are("_indicator", operator),
        weighted=prox if any_steps else None,
    )


def with_groups(candidate: object, layout: Layout) -> Regularizer:
    """As `on_vector`, but with a step for each group of entries, if the operator has such."""
    h = on_vector(candidate, layout)
    if h.entry_steps or not (layout.is_real and all_are("_grouped", candidate)):
        return h
    means = cast(Grouped, candidate)._means
    h = replace(h, iterates=h.weighted is not None)
    return replace(h, mean=lambda v: layout.pack(means(layout.variables(v))))


def require_operator(candidate: object, name: str) -> Operator:
    if (operator := operator_or_none(candidate, name)) is None:
        raise TypeError(f"{name} must be an operator, got None")
    return operator

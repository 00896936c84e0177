"""Control flow that stays cheap under `jax.vmap`, each with a form that autodiff can reverse."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

T = TypeVar("T")


def choose(condition: Array, yes: T, no: T) -> T:
    """`yes` or `no`, leaf by leaf."""

    def leaf(a: Array, b: Array) -> Array:
        if a is b:
            return a
        alike = isinstance(a, Array) and isinstance(b, Array) and a.dtype == b.dtype
        plain = alike and a.shape == b.shape and jnp.shape(condition) in ((), a.shape)
        return lax.select(condition, a, b) if plain else jnp.where(condition, a, b)

    return jax.tree.map(leaf, yes, no)


def when(condition: Array | bool, update: Callable[[T], T], value: T, unrolled: bool = False) -> T:
    """`update(value)` if the condition holds, else `value`.

    A loop of at most one iteration: under vmap it is skipped when no member needs it, where
    `lax.cond` would always run. Reverse-mode autodiff needs the `unrolled` form.
    """
    if isinstance(condition, bool):
        return update(value) if condition else value
    if unrolled:
        return lax.cond(condition, update, lambda same: same, value)
    done = jnp.zeros((), bool)
    return lax.while_loop(lambda c: c[0], lambda c: (done, update(c[1])), (condition, value))[1]


def repeat(
    condition: Callable[[T], Array],
    update: Callable[[T], T],
    value: T,
    limit: int | Array,
    unrolled: bool = False,
) -> T:
    """Apply `update` while the condition holds, at most `limit` times."""
    if unrolled:
        return lax.fori_loop(0, limit, lambda _, v: when(condition(v), update, v, True), value)
    return lax.while_loop(
        lambda c: (c[0] < limit) & condition(c[1]),
        lambda c: (c[0] + 1, update(c[1])),
        (jnp.int32(0), value),
    )[1]


def zeros_like_result(fn: Callable[..., T], *args: object) -> T:
    """A first value for a loop that will compute `fn(*args)`, which is not evaluated here."""
    return jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), jax.eval_shape(fn, *args))

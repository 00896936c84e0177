"""A linearly constrained problem as a two-block splitting.

If a block z has no cost and its A is c·I, the constraints say z = (q − Ax)/c for the other blocks
x, and its regulariser is a term g of that. Otherwise all blocks are x, and g holds q − Ax at zero.
"""

import itertools
from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array

from jadmm._inputs.node import Function
from jadmm._inputs.regularizer import Regularizer, joined
from jadmm._problems.piece import Piece
from jadmm._problems.sparse_rows import entries_of
from jadmm._problems.split_form import SplitForm
from jadmm._problems.two_block import Term, TwoBlock, View

# The set {0}, in which the rows of an equation lie.
ORIGIN = Regularizer(
    lambda z: jnp.where(z.any(), jnp.inf, 0).astype(z.dtype),
    lambda v, _: jnp.zeros_like(v),
    differentiable=True,
    polyhedral=True,
    piecewise_quadratic=True,
    indicator=True,
)


def slack_group(form: SplitForm) -> int | None:
    """The last group that can be z: a single block without a cost, beside others."""
    counts, last = form.space.counts, None
    for group, traits in enumerate(form.traits):
        if counts[group] == 1 and len(counts) > 1 and traits.is_multiple and not traits.has_cost:
            last = group
    return last


def two_block_view(
    form: SplitForm, q: Array, has_joint: bool, x_steps: list[Function | None]
) -> View:
    space, slack, rows = form.space, slack_group(form), q.size
    kept = [group for group in range(len(space.counts)) if group != slack]
    shapes = [(space.counts[group], space.layouts[group].size) for group in kept]
    like = jax.ShapeDtypeStruct((sum(count * size for count, size in shapes),), space.dtype)

    def parts(x: Array) -> list[Array]:
        ends = itertools.accumulate(count * size for count, size in shapes)
        return [x[end - s[0] * s[1] : end].reshape(s) for s, end in zip(shapes, ends, strict=True)]

    def whole(x: Array, z: Array) -> Array:
        found = parts(x)
        return space.join(found if slack is None else [*found[:slack], z[None], *found[slack:]])

    def flat(arrays: list[Array]) -> Array:
        return jnp.concatenate([array.ravel() for array in arrays])

    def over_kept(fn: Function, *inputs: list[Array]) -> list[Array]:
        return [
            form.map_group(group, fn, *rest) for group, *rest in zip(kept, *inputs, strict=True)
        ]

    def prox(v: Array, step: Array, as_given: bool = False) -> Array:
        if jnp.ndim(step):
            both = parts(v), parts(step)
            return flat(over_kept(lambda p, *own: p.regularizer.stepped(*own, as_given), *both))
        return flat(over_kept(lambda p, v: p.regularizer.prox(v, step), parts(v)))

    def value(x: Array) -> Array:
        return flat(over_kept(lambda p, x: p.regularizer.value(x), parts(x))).sum()

    def apply(x: Array) -> Array:
        if slack is None:
            return -form.image(whole(x, q))
        return (
            -jnp.asarray(sum(image.sum(axis=0) for image in over_kept(Piece.apply, parts(x)))) / c
        )

    def f(x: Array) -> Array:
        # A coupling is given the z that the constraints imply.
        return form.smooth(whole(x, apply(x) + q / c if has_joint else q))

    def multiple(group: int) -> Array:
        return form.only_piece(group).apply(jnp.ones(rows, space.dtype))[0]

    c: Array | float = 1.0 if slack is None else multiple(slack)
    g = ORIGIN if slack is None else form.only_piece(slack).regularizer
    alone = len(kept) == 1 and shapes[0][0] == 1
    own = -multiple(kept[0]) / c if alone and form.traits[kept[0]].is_multiple else None
    h = joined([form.traits[group].regularizer for group in kept], value, prox)
    stencil = alone and not form.traits[kept[0]].has_dense_matrix
    shape = space.layouts[kept[0]].shape if stencil else ()
    entries = None
    if len(shape) == 1 and space.image.is_real:
        entries = entries_of(form.only_piece(kept[0]).terms.A, space.dtype)
        entries = entries and entries._replace(values=-entries.values / c)
    problem = TwoBlock(f, [Term(apply, g, rows, own, q / c, entries=entries)], h, like, shape=shape)
    if (solve := x_steps[kept[0]]) is not None and alone and slack is not None:
        problem = replace(problem, x_step=lambda v, rho: solve(q - c * v, rho / c**2))
    elif any(x_steps[group] is not None for group in kept):
        raise ValueError(
            "a block with an x_step needs exactly one other block, which has no cost, and whose A "
            "is None or a number"
        )
    return View(
        problem,
        variable=lambda x: flat([space.split(x)[group] for group in kept]),
        multiplier=lambda y: c * y,
        shown=lambda x, z, y: (whole(x, z), q, y / c),
    )

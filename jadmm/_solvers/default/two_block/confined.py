"""ADMM's x step for an f that ends at the boundary of the set of h, as x^1.5 does at zero.

Newton steps would jam against that boundary. These are projected gradient steps, which stay inside
it. An f whose slope is infinite there, as that of x·log x is, keeps Newton steps off by itself.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jadmm._inputs.regularizer import Regularizer
from jadmm._linalg.probes import probe_like
from jadmm._linalg.vectors import all_finite, norm, weighted_square
from jadmm._problems.two_block import Term, TwoBlock
from jadmm._solvers.default.two_block.x_steps import Stepped
from jadmm._solvers.subproblem import Subproblem, minimise

_REACH = 10  # times the size of x, which takes about half of its entries past their bounds


def ends_at_boundary(problem: TwoBlock, h: Regularizer, x: Array) -> Array:
    def toward(move: Array) -> Array:
        edge = h.project(x + move)
        beyond = edge + (x + move - edge) / _REACH**2
        return all_finite(*jax.value_and_grad(problem.f)(edge)) & jnp.isnan(problem.f(beyond))

    move = _REACH * (1 + jnp.abs(x)) * probe_like(x)
    return lax.map(toward, jnp.stack([move, -move])).any()


def confined_step(
    problem: TwoBlock, h: Regularizer, x: Array, v: Array, penalty: Array, unrolled: bool
) -> Stepped:
    def smooth(x: Array) -> Array:
        def misfit(term: Term, v: Array, penalty: Array) -> Array:
            return weighted_square(penalty, term.apply(x) + term.offset - v) / 2

        return problem.f(x) + sum(problem.each(misfit, v, penalty))

    probe = probe_like(x)
    curvature = norm(problem.adjoint(penalty * problem.linear(probe))) / norm(probe)
    domain = Regularizer(lambda x: jnp.zeros((), x.dtype), lambda x, _: h.project(x))
    subproblem = Subproblem(smooth, curvature, norm(problem.adjoint(penalty * v)), domain)
    x = minimise(subproblem, h.admit(x), unrolled=unrolled)[0]
    return Stepped(x, problem.image(x), jnp.int32(0))  # no products, so no Newton steps follow

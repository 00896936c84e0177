"""The acceptance test, on g(x) = offset + x²/2 from x = 1."""

import jax.numpy as jnp
import pytest

from jadmm._inputs.regularizer import NO_REGULARIZER
from jadmm._problems.residual import Evaluation
from jadmm._solvers.default.quasi_newton import QuasiNewton
from jadmm._solvers.metrics.barzilai_borwein import BarzilaiBorwein
from jadmm._solvers.metrics.choice import Plan


# With B = b the step is −1/b, and g falls by (b − ½)·sᵀBs/b. So σ = 1e-4 asks for b > 0.50005.
@pytest.mark.parametrize(
    "b, expected", [(0.1, False), (0.4999, False), (0.50004, False), (0.50006, True), (9.0, True)]
)
@pytest.mark.parametrize("offset", [0.0, 1e20], ids=["by values", "by slopes"])
def test_a_step_needs_sufficient_decrease(b, expected, offset):
    def evaluate(x):
        value = offset + x @ x / 2
        return Evaluation(value, x, jnp.abs(x[0]), value)

    method, x = (
        QuasiNewton(
            NO_REGULARIZER, Plan("scalar", lambda x, b: BarzilaiBorwein(b), frugal=True), True
        ),
        jnp.ones(1),
    )
    search = method.start(x, evaluate(x))._replace(metric=BarzilaiBorwein(jnp.asarray(b, x.dtype)))
    search = method.propose(search)
    after, accepted = method.conclude(search, evaluate(search.trial.point))
    assert accepted == expected
    assert after.x == (search.trial.point if expected else x)
    assert expected or after.metric.bound > 1  # the curvature, so the next trial passes

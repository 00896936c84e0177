"""What the loop makes of a user's solver, from the x0, xs and y of its iterates alone."""

from typing import Protocol

import jax
import jax.numpy as jnp
from jax import Array

from jadmm._linalg.hessian import hessian_times
from jadmm._linalg.lanczos import extreme_eigenvalues
from jadmm._linalg.vectors import dot, norm
from jadmm._problems.form import Form, Report, Splitting
from jadmm._problems.residual import Target, gradient_mapping
from jadmm._results.certificate import VERIFIED, Certificate
from jadmm._results.solution import Record
from jadmm._results.state import Variables, variable
from jadmm._results.status import Status, first_of
from jadmm._solvers.iteration import PARTIAL_CHECK_INTERVAL, Iteration
from jadmm.schedules import Schedule


class Scheduled(Protocol):
    @property
    def schedule(self) -> Schedule | None: ...


class Generic(Iteration[Variables]):
    def __init__(self, form: Splitting, solver: Scheduled) -> None:
        self.form, self.solver, self.name = form, solver, type(solver).__name__
        if solver.schedule is not None:
            self.chunk = PARTIAL_CHECK_INTERVAL

    def _x(self, iterate: Variables) -> Array:
        return variable(iterate, self.form.space.answer)

    def _rho(self, iterate: Variables) -> Array:
        """The iterate's `rho`, or else the solver's, or else 0."""
        rho = getattr(iterate, "rho", getattr(self.solver, "rho", None))
        return jnp.asarray(0 if rho is None else rho, self.form.space.dtype)

    def _step(self, x: Array, rho: Array) -> Array:
        """It matters only to a nonconvex h, whose fixed points hold at every shorter step too."""
        if self.form.regularizer.convex:
            return jnp.ones((), x.dtype)
        lowest, highest = extreme_eigenvalues(hessian_times(self.form.smooth, x), x)
        curvature = jnp.maximum(highest, -lowest) + rho.max() * self.form.squared_norm(x)
        return 1 / jnp.where(curvature > 0, curvature, 1)

    def report(self, iterate: Variables, target: Target) -> Report:
        x, rho = self.form.admit(self._x(iterate)), self._rho(iterate)
        size, zero = jnp.nanmax(jnp.abs(iterate.xs)), jnp.zeros((), x.dtype)
        return Report(
            x=x,
            multiplier=iterate.y if self.form.has_constraints else None,
            step=self._step(x, rho),
            settled=jnp.ones((), bool),
            size=size,
            failure=first_of((jnp.isnan(norm(iterate.xs) + norm(iterate.y)), Status.NON_FINITE)),
            residual=zero + jnp.nan,
            rho=rho,
            lipschitz=zero,
            split=iterate.x0,
            penalties=jnp.full_like(iterate.x0, jnp.where(rho.max() > 0, rho.max(), 1)),
        )

    def record(self, iterate: Variables) -> Record:
        return split_record(self.form, iterate, self._rho(iterate))

    def certificate(self, iterate: Variables) -> Certificate:
        return Certificate(None, {}, True, f"{VERIFIED} No theorem is known for {self.name}.")


def split_record(form: Splitting, iterate: Variables, rho: Array) -> Record:
    """The history's measures, from x0, xs and y."""
    x, one = variable(iterate, form.space.answer), jnp.ones((), iterate.y.dtype)
    residual = form.primal_residual(iterate.x0, iterate.xs)

    def saddle(x: Array) -> Array:
        if not form.has_constraints:
            return form.smooth(x)
        return form.smooth(x) + dot(iterate.y, form.primal_residual(iterate.x0, x))

    mapping = gradient_mapping(x, jax.grad(saddle)(x), form.regularizer, one)
    smooth = form.lagrangian(iterate.x0, iterate.xs, iterate.y, rho)
    return Record(
        objective=form.objective(x),
        lagrangian=smooth + form.regularizer.value(x),
        primal_residual=norm(residual),
        stationarity=dot(mapping, mapping) + dot(residual, residual),
    )


def stationarity_of(form: Form, x: Array, multiplier: Array | None) -> Array:
    """The squares of the gradient mapping of the lifted problem, at a step of one."""
    lifted, v = form.lifted(), form.lifted_point(x, None)
    gradient = jax.grad(lifted.saddle)(v, multiplier)
    mapping = gradient_mapping(v, gradient, lifted.regularizer, jnp.ones((), x.dtype))
    return dot(mapping, mapping)

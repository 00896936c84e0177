"""Two-block ADMM for min f(x) + h(x) + g(z) subject to z = Cx + b, with nothing to tune.

In Douglas-Rachford form the one state is s = z + R⁻¹y, for a diagonal penalty R:

    z  = prox of g, with steps R⁻¹, at s;    y = R(s − z)
    x  = argmin f(x) + h(x) + ½‖Cx + b − (2z − s)‖²_R
    s⁺ = s + α(Cx + b − z), and then Anderson acceleration.

The parts are `scaling.py` and `penalty.py` for R, and `x_steps.py` for x. A nonconvex g gets no
relaxation or acceleration, and a rising R.

The acceleration and the residuals take more passes over the rows than the three lines above. So
where no matrix is factorised and the proxes are cheap, one iteration takes those lines several
times, in a loop of known length, and accelerates that power of the map.

References:
    Eckstein and Bertsekas, "On the Douglas-Rachford splitting method and the proximal point
    algorithm for maximal monotone operators", Math. Program. 55, 1992.
    Fu, Zhang and Boyd, "Anderson accelerated Douglas-Rachford splitting", SIAM J. Sci. Comput.
    42(6), 2020.
"""

from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jadmm._linalg.anderson import Anderson
from jadmm._linalg.loops import when, zeros_like_result
from jadmm._linalg.vectors import norm, select
from jadmm._problems.constrained_form import ConstrainedForm
from jadmm._problems.form import Report
from jadmm._problems.residual import Target
from jadmm._problems.row_residual import TOL
from jadmm._problems.rows_form import RowsForm
from jadmm._problems.two_block import View
from jadmm._solvers.default.rows.algorithm import Candidate, Iterate, RowsAlgorithm
from jadmm._solvers.default.rows.penalty import Penalty, least_penalty
from jadmm._solvers.default.rows.scaling import Scaling
from jadmm._solvers.default.rows.splitting import Start, doubt, relative_residual, sample_of_prox
from jadmm._solvers.default.rows.x_steps import Anchor, XStep
from jadmm._solvers.systems.system import F

# Anderson's memory, as in Fu, Zhang and Boyd; and half of it once that would not fit in the cache.
_MEMORY, _LONG_ROWS = 10, 2**15
# The rest were chosen on the splits benchmark and the random splits.
_RELAXATION = 1.8  # α; any below 2 converges
_STRIDE = 4  # steps in such an iteration; accelerating only so often costs no more of them
_PATIENCE = 1000  # steps; on a linear programme it has long plateaus
_MARGIN = 10  # by which the check's residual, that of the worst row, usually exceeds ADMM's own
_CHECK_SPACING = 10  # after a failed check a run grows by a tenth; a check costs some 15 iterations


class Memory(NamedTuple, Generic[F]):
    candidate: Candidate
    image: Array  # Cx + b
    s: Array
    scaling: Scaling
    free: Array  # the rows that are not equations
    penalty: Penalty
    factor: F
    anderson: Anderson | None
    age: Array  # steps since the start


class _Step(NamedTuple):
    x: Array
    image: Array
    z: Array
    before: Array  # the s from which z came
    s: Array


class ADMM(RowsAlgorithm[Memory]):
    name = "ADMM with an adaptive penalty"

    def __init__(
        self, form: RowsForm | ConstrainedForm, view: View, partial: bool, x_step: XStep
    ) -> None:
        super().__init__(form, view, partial, problem := x_step.problem)
        cheap = problem.convex and all(term.g.differentiable for term in problem.terms)
        self.x_step, self.stride = x_step, _STRIDE if cheap and x_step.is_light else 1
        self.patience = _PATIENCE // self.stride

    def sample_of_g(self, image: Array, memory: Memory) -> Array:
        return sample_of_prox(self.problem, image, memory.candidate)

    def init(self, x: Array, y: Array | None) -> Memory:
        problem, (now, scaling, free, image) = self.problem, Start.of(self.problem, x, y)
        s, pairs = image + now.y / now.penalties, _MEMORY // (1 + (image.size > _LONG_ROWS))
        penalty = Penalty.new(problem, now.rho, image, now.y)
        if problem.degree == 2 and (problem.x_step is None or not problem.convex):
            penalty = penalty._replace(floor=least_penalty(problem, x, scaling.units))
        return Memory(
            candidate=now,
            image=image,
            s=s,
            scaling=scaling,
            free=free,
            penalty=penalty,
            factor=zeros_like_result(self.x_step.factor, x, image, x),
            anderson=Anderson.new(image, pairs) if problem.convex else None,
            age=jnp.int32(0),
        )

    def candidate(self, memory: Memory) -> Candidate:
        return memory.candidate

    def report(self, iterate: Iterate[Memory], target: Target) -> Report:
        memory, now = iterate.memory, iterate.memory.candidate
        now = now._replace(ray=now.penalties * (memory.image - now.z))
        return super().report(iterate._replace(memory=memory._replace(candidate=now)), target)

    def is_ready(self, iterate: Iterate[Memory], tol: Array) -> Array:
        now, last = iterate.memory.candidate, iterate.last_check
        # Near tol, a residual that has stopped falling may be down to its own rounding.
        resting = (now.residual <= _MARGIN * tol) & (self.stride * now.stagnation.idle > _MARGIN)
        rested = _CHECK_SPACING * (iterate.age - last) > last
        return ((_MARGIN * now.residual <= tol) | resting) & rested

    def for_check(self, iterate: Iterate[Memory], target: Target) -> Report:
        memory = iterate.memory
        first = jnp.maximum(memory.penalty.first, memory.penalty.floor)
        found = doubt(self.problem, memory.image, memory.candidate, first)
        return super().for_check(iterate, target)._replace(least_residual=found)

    def step(self, memory: Memory) -> Memory:
        problem, now = self.problem, memory.candidate
        rows = jnp.broadcast_to(now.penalties, memory.s.shape)
        relaxation = _RELAXATION if problem.convex else 1
        start = Anchor(now.x, memory.image, jax.grad(problem.f)(now.x))

        def stride(x_step: XStep) -> _Step:
            def one(last: _Step, _: None) -> tuple[_Step, None]:
                z, anchor = problem.prox(last.s, 1 / rows), start
                if self.stride > 1 and not x_step.is_exact:
                    anchor = Anchor(last.x, last.image, jax.grad(problem.f)(last.x))
                x = x_step.solve(memory.factor, anchor, 2 * z - last.s, rows)
                image = problem.image(x)
                return _Step(x, image, z, last.s, last.s + relaxation * (image - z)), None

            begin = _Step(now.x, memory.image, now.z, memory.s, memory.s)
            return lax.scan(one, begin, length=self.stride)[0]

        x, image, z, before, s = self.x_step.specialised(memory.factor, stride)
        y, root, anderson = rows * (before - z), jnp.sqrt(rows), memory.anderson
        size = norm(root * (image - z))  # in the norm of R, the dual residual is the same vector
        residual = relative_residual(image, z, y, root, size)
        stagnation = now.stagnation.observe(jnp.zeros_like(size), 0, residual)
        now = now._replace(x=x, z=z, y=y, residual=residual, stagnation=stagnation)
        if anderson is not None:
            anderson, s = anderson.next(s, root * (image - z if self.stride == 1 else s - memory.s))
        return memory._replace(
            candidate=now._replace(extent=norm(x * memory.scaling.units)),
            image=image,
            s=s,
            penalty=memory.penalty._replace(path=memory.penalty.path + self.stride * size),
            anderson=anderson,
            age=memory.age + self.stride,
        )

    def needs_refresh(self, iterate: Iterate[Memory], iteration: Array) -> Array:
        memory = iterate.memory
        return memory.age >= memory.penalty.due

    def refresh(self, iterate: Iterate[Memory], iteration: Array) -> Iterate[Memory]:
        """Review the penalty. On a change z and y are kept, and s is made from them."""
        problem, memory = self.problem, iterate.memory
        now, penalty, first = lax.stop_gradient(memory.candidate), memory.penalty, memory.age == 0
        units = memory.scaling.units
        if problem.degree >= 2 and problem.x_step is None or not problem.convex:
            least = least_penalty(problem, now.x, units) if problem.degree > 2 else penalty.floor
            nonconvex = (not problem.convex) | (least > 0) | (penalty.floor > 0)
            way = now.z - penalty.z + (now.y - penalty.y) / now.penalties
            way = norm(jnp.sqrt(now.penalties) * way)
            penalty = penalty.floored(least, nonconvex, now.residual, way)
        penalty = penalty.reviewed(problem, memory.scaling, memory.free, *now[:3], memory.age)
        if not problem.convex:  # its fixed points depend on ρ, so the last digits keep theirs
            is_near = (now.residual > 0) & (now.residual <= TOL[now.x.dtype]) & ~first
            least = select(is_near, memory.penalty.rho, 0)
            penalty = penalty._replace(rho=jnp.maximum(penalty.rho, least))
        changed = jnp.any(penalty.rho != memory.penalty.rho)
        rows, now = penalty.of_rows(problem, memory.scaling), memory.candidate

        def factor(_: F) -> F:
            given = now.x, jnp.broadcast_to(rows, now.z.shape), units * jnp.sqrt(penalty.rho.min())
            return lax.stop_gradient(self.x_step.factor(*lax.stop_gradient(given)))

        stale = problem.degree > 2 or not self.fixed or changed | first
        s = select(changed, select(first, memory.image, now.z) + now.y / rows, memory.s)
        memory = memory._replace(
            candidate=now._replace(rho=jnp.exp(jnp.mean(jnp.log(penalty.rho))), penalties=rows),
            s=s,
            penalty=penalty,
            factor=when(stale, factor, memory.factor, self.unrolled),
            anderson=memory.anderson and memory.anderson.cleared(changed),
        )
        return iterate._replace(memory=memory)

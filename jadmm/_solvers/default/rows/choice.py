"""Which method and which linear system a problem with rows gets. It is decided while tracing.

1. If a term's map is nonlinear, the interior point method, with an exact system if that fits.
2. If the user gave an x step, or the x step is one prox, ADMM takes that.
3. If every operator is piecewise quadratic, and a factorisation is affordable, the interior point
   method.
4. If every prox has a derivative, and its Newton steps cost less than a run of ADMM is expected to,
   the augmented Lagrangian method.
5. Otherwise ADMM: with a factorisation if that is affordable, or else with conjugate gradients.

A factorisation is affordable if it fits in memory, and all those of a run cost less than a run of
ADMM with conjugate gradients is expected to. Only this file knows the kinds of system.
"""

from jadmm._linalg import cost
from jadmm._problems.constrained_form import ConstrainedForm
from jadmm._problems.rows_form import RowsForm
from jadmm._problems.two_block import TwoBlock
from jadmm._solvers.default.rows.admm import ADMM
from jadmm._solvers.default.rows.algorithm import RowsAlgorithm
from jadmm._solvers.default.rows.interior import Interior
from jadmm._solvers.default.rows.semismooth import AugmentedLagrangian
from jadmm._solvers.default.rows.x_steps import Newton, direct_step
from jadmm._solvers.systems.blocks import Blocks
from jadmm._solvers.systems.dense import Dense
from jadmm._solvers.systems.iterative import Iterative
from jadmm._solvers.systems.schur import Schur
from jadmm._solvers.systems.sparse import Sparse
from jadmm._solvers.systems.system import Direct, System

# What runs usually take, on the QPs and the random splits.
_ADMM_FACTORS, _INTERIOR_FACTORS = 4, 15
_PRODUCTS = 10  # with K, in one solve by conjugate gradients or in one refinement
_PENALISED_RUN = 500  # ADMM iterations, unless the problem is a programme
_NEWTON_STEPS, _VARIABLES_PER_STEP = 5, 20  # a few, and one more for every 20 variables

_SMALL = 1000  # the order up to which a matrix takes too little memory for a metric to forbid it


def method_for(form: RowsForm | ConstrainedForm, metric: str, partial: bool) -> RowsAlgorithm:
    view, execution = form.two_block(), form.execution
    if form.is_affine and (direct := direct_step(view.problem)) is not None:
        return ADMM(form, view, partial, direct)
    problem = view.problem if view.problem.h.absent else view.problem.with_h_as_term()
    room = execution.room if metric in ("auto", "dense") else min(execution.room, _SMALL)
    if not form.is_affine:
        _require_piecewise_quadratic(problem)
        exact = _systems(problem, False)[0]
        return Interior(
            form,
            view,
            partial,
            exact if exact.order <= room else Iterative(problem, execution.unrolled),
        )
    run = cost.LONGEST_RUN if _is_a_programme(problem) else _PENALISED_RUN
    budget = run * (cost.device().overhead + _PRODUCTS * 2 * sum(problem.cost))

    def affordable(inverted: bool, factors: int) -> System | None:
        systems = (system for system in _systems(problem, inverted) if system.order <= room)
        best = min(systems, key=_price, default=None)
        return best if best and (metric == "dense" or factors * best.cost <= budget) else None

    if problem.is_piecewise_quadratic and (system := affordable(False, _INTERIOR_FACTORS)):
        return Interior(form, view, partial, system)
    system = affordable(True, _ADMM_FACTORS)
    if system and (direct_system := _for_newton_steps(system, room, run)):
        return AugmentedLagrangian(form, view, partial, direct_system)
    system = system or Iterative(problem, execution.unrolled)
    return ADMM(form, view, partial, Newton(system, execution.unrolled))


def _require_piecewise_quadratic(problem: TwoBlock) -> None:
    """The interior point method takes no other operators, and no other takes nonlinear rows."""
    nonlinear = next(term.name for term in problem.terms if not term.affine)
    for term in problem.terms:
        if not term.g.piecewise_quadratic:
            raise ValueError(
                f"the map of {nonlinear} is nonlinear, so every operator must act on real entries "
                "one by one, as Box, NonNegative, L1, Hinge, Pinball, SquaredL2, ElasticNet and "
                f"Huber do; but that of {term.name} does not. Write a set as constraints, such as "
                "(lambda x: jnp.sum(x**2), prox.Box(upper=1.0)) for a ball, and put a smooth "
                "penalty in the loss"
            )


def _for_newton_steps(system: System, room: int, run: int) -> Direct | None:
    """None if a prox has no derivative, or if `run` iterations of ADMM with `system` cost less."""
    problem, product = system.problem, 2 * sum(system.problem.cost)
    direct: Direct = system if isinstance(system, Blocks) else Dense(problem, False)
    if direct.order > room or not all(term.g.differentiable for term in problem.terms):
        return None
    coupled = system.structure.pattern.probes if isinstance(system, Blocks) else problem.size
    steps = _NEWTON_STEPS + coupled // _VARIABLES_PER_STEP
    return direct if cost.patience(steps * direct.cost, product + system.order**2) < run else None


def _is_a_programme(problem: TwoBlock) -> bool:
    """Whether rows are constrained, or a linear loss meets a matrix. ADMM is slow on either."""
    rows = [term for term in problem.terms if term.multiple is None]
    has_matrix = any(term.matrix is not None or term.entries is not None for term in rows)
    return any(term.g.indicator for term in rows) or (problem.degree < 2 and has_matrix)


def _systems(problem: TwoBlock, inverted: bool) -> list[System]:
    """Those that can factorise it. ADMM does not refine, and so needs an exact one."""
    structure = problem.structure
    if structure and structure.network and structure.copies:
        return [Sparse(problem, structure.network)]
    if structure and structure.pattern.common < problem.size:
        return [Blocks(problem, structure)]
    schur, few_rows = Schur(problem, inverted), 0 < problem.other_rows < problem.rows
    usable = schur.band or (few_rows and (problem.degree < 2 or not inverted))
    return [Dense(problem, inverted), *([schur] if usable else [])]


def _price(system: System) -> int:
    """The cost, with that of refining for the part of ∇²f that is off its diagonal."""
    problem = system.problem
    if not (isinstance(system, Schur) and problem.degree >= 2):
        return system.cost
    refining = _PRODUCTS * problem.of_f.read
    if system.band is None:
        return system.cost + refining
    # A band is so cheap that the rank of that part counts: about the data for each variable.
    rank = problem.of_f.read // problem.size
    return system.cost + min(rank * refining, cost.cholesky(problem.other_rows) + refining)

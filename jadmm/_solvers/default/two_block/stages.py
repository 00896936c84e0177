"""Which iteration and which linear system a two-block problem gets, by the rule of cost.

A run goes through the stages in turn:

    1. ADMM by conjugate gradients, until it has spent what the next stage would cost;
    2. the interior point method, if all terms are polyhedral, while f is convex and it gains;
    3. ADMM with a factorisation, which semismooth Newton steps finish.

The first is left out if the next costs less than a short run of it, and the others if their
matrices would not fit. Only this file knows the kinds of system.
"""

from typing import NamedTuple

from jax import Array

from jadmm._blocks.mapper import Execution
from jadmm._linalg import cost
from jadmm._problems.two_block import TwoBlock
from jadmm._solvers.default.two_block.admm import ADMM
from jadmm._solvers.default.two_block.interior.method import Interior
from jadmm._solvers.default.two_block.point import Method, Outlook
from jadmm._solvers.default.two_block.takeover import takeover
from jadmm._solvers.default.two_block.x_steps import Newton, direct_step
from jadmm._solvers.systems.blocks import Blocks
from jadmm._solvers.systems.dense import Dense
from jadmm._solvers.systems.iterative import Iterative
from jadmm._solvers.systems.schur import Schur
from jadmm._solvers.systems.system import Direct

# What runs usually take, on the QPs and the random splits: factorisations of ADMM and of the
# interior point method; products with K in an iteration, or to refine one; and iterations of ADMM.
_ADMM_FACTORS, _INTERIOR_FACTORS, _PRODUCTS, _SHORT_RUN = 2, 15, 10, 200
_LONGEST_WAIT = cost.LONGEST_RUN // 4  # which leaves the next stage most of the default limit
_SMALL = 1000  # the order up to which a matrix takes too little memory to forbid it


class Stage(NamedTuple):
    method: Method
    budget: int | None = None  # what the next stage would cost
    product: int = 0  # and what one product with K does
    is_unfinished: bool = False  # its Newton steps are left to another program

    def is_over(self, now: Outlook, age: Array) -> Array:
        if self.budget is None:
            return now.is_spent
        steps, products = (count.astype(now.rho.dtype) for count in (age, now.products))
        spent = steps * float(cost.OVERHEAD) + products * float(self.product)
        return (spent > float(self.budget)) | (age >= _LONGEST_WAIT)


def stages(problem: TwoBlock, metric: str, execution: Execution) -> list[Stage]:
    fixed, unrolled = execution.fixed_problem, execution.unrolled
    if (direct := direct_step(problem)) is not None:
        return [Stage(ADMM(direct, None, fixed, unrolled))]
    problem = problem if problem.h.absent else problem.with_h_as_term()
    room = execution.room if metric in ("auto", "dense") else min(execution.room, _SMALL)
    product = 2 * sum(problem.cost)
    iteration = cost.OVERHEAD + _PRODUCTS * product

    def cheapest(lasting: bool, uses: int) -> Direct | None:
        systems: list[Direct] = [Dense(problem, fixed, lasting)]
        if problem.structure is not None and problem.structure.pattern.common < problem.size:
            systems = [Blocks(problem, problem.structure, fixed, lasting)]
        elif (schur := Schur(problem, fixed, lasting)).band or (
            0 < problem.other_rows < problem.rows and (problem.degree < 2 or not lasting)
        ):
            systems.append(schur)

        def price(system: Direct) -> int:
            """The more data f has, the less of its Hessian is likely to be on the diagonal."""
            if not (isinstance(system, Schur) and problem.degree >= 2):
                return system.cost
            refining = _PRODUCTS * problem.of_f.read
            if system.band is None:
                return system.cost + refining
            # A band is so cheap that the rank of the rest counts: about the data for each variable.
            rank = problem.of_f.read // problem.size
            return system.cost + min(rank * refining, cost.cholesky(problem.other_rows) + refining)

        reachable = (s for s in systems if s.order <= room)
        best = min(reachable, key=price, default=None)
        dear = best is None or (
            metric != "dense" and uses * best.cost > cost.LONGEST_RUN * iteration
        )
        return None if dear else best

    later, price = [], 0
    if (system := cheapest(True, _ADMM_FACTORS)) is not None:
        finish = takeover(problem, system, room, _PRODUCTS * cost.LONGEST_RUN)
        # A finish that most runs reach is compiled at once: a second program repeats the rest.
        later_on = finish is not None and finish.after > _SHORT_RUN and not execution.finish
        admm = ADMM(Newton(problem, system, unrolled), finish, fixed, unrolled, not later_on)
        later = [Stage(admm, is_unfinished=later_on)]
        price = _ADMM_FACTORS * system.cost
    polyhedral = all(term.g.polyhedral for term in problem.terms)
    free = ADMM(Newton(problem, Iterative(problem, unrolled), unrolled), None, fixed, unrolled)
    if polyhedral and (system := cheapest(False, _INTERIOR_FACTORS)) is not None:
        later = [Stage(Interior(problem, system, fixed, unrolled)), *(later or [Stage(free)])]
        price = _INTERIOR_FACTORS * system.cost
    if later and (metric == "dense" or price < _SHORT_RUN * iteration):
        return later
    return [Stage(free, price if later else None, product), *later]

"""ADMM and Newton solvers for nonconvex split problems, in JAX."""

from jadmm import plot, prox, schedules
from jadmm._driver.api import init, solve, step
from jadmm._driver.checkpoint import restore, save
from jadmm._problems.composite import Composite
from jadmm._problems.consensus import Consensus
from jadmm._problems.constrained import Block, Constrained
from jadmm._problems.sharing import Sharing
from jadmm._results.solution import Solution
from jadmm._results.state import State
from jadmm._results.status import Status
from jadmm._solvers.default.accelerated import Accelerated
from jadmm._solvers.paper.solvers import Exact, Linearized
from jadmm._solvers.solver import Solver

__version__ = "0.3.0"
__all__ = [
    "Accelerated",
    "Block",
    "Composite",
    "Consensus",
    "Constrained",
    "Exact",
    "Linearized",
    "Sharing",
    "Solution",
    "Solver",
    "State",
    "Status",
    "init",
    "plot",
    "prox",
    "restore",
    "save",
    "schedules",
    "solve",
    "step",
]

"""ADMM for nonconvex consensus and sharing problems, in JAX."""

from jadmm import plot, prox, schedules
from jadmm._consensus.problem import Consensus
from jadmm._constrained.problem import Block, Constrained
from jadmm._core.settings import Accelerated, Exact, Linearized
from jadmm._core.solution import Solution
from jadmm._core.state import State
from jadmm._core.status import Status
from jadmm._driver.api import init, solve, step
from jadmm._driver.checkpoint import restore, save
from jadmm._sharing.problem import Sharing

__version__ = "0.1.0"
__all__ = [
    "Accelerated",
    "Block",
    "Consensus",
    "Constrained",
    "Exact",
    "Linearized",
    "Sharing",
    "Solution",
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

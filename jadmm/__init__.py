"""ADMM for nonconvex consensus and sharing problems, in JAX."""

from jadmm import prox, schedules
from jadmm._consensus.problem import Consensus
from jadmm._core.settings import Accelerated, Exact, Linearized
from jadmm._core.solution import Solution
from jadmm._core.state import State
from jadmm._core.status import Status
from jadmm._driver.api import init, solve, step

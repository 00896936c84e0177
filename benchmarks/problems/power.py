"""Optimal power flow on PYPOWER's cases, without limits on the lines. A block is a bus."""

import importlib

import jax.numpy as jnp
import numpy as np
from scipy import sparse

import jadmm
from benchmarks.peers import network_peers as peers
from benchmarks.problems.networks import Workload
from jadmm import prox

_NO_LIMIT = 1e4  # MVA, which no flow reaches; PYPOWER's solver fails if no line has a limit


class Grid:
    """In units of the base power. A bus without a generator has one that is held at zero."""

    def __init__(self, buses: int) -> None:
        from pypower.ext2int import ext2int

        self.stated = vars(importlib.import_module(f"pypower.case{buses}"))[f"case{buses}"]()
        self.stated["branch"][:, 5] = _NO_LIMIT
        self.case = case = ext2int(self.stated)
        self.base, self.bus, homes = case["baseMVA"], case["bus"], case["gen"][:, 0].astype(int)
        self.loads, self.is_reference = self.bus[:, 2:4] / self.base, self.bus[:, 1] == 3
        self.lower, self.upper, self.costs = (np.zeros((buses, n)) for n in (2, 2, 3))
        self.lower[homes], self.upper[homes] = (
            case["gen"][:, c] / self.base for c in ([9, 4], [8, 3])
        )
        self.costs[homes] = case["gencost"][:, 4:7] * self.base ** np.array([2, 1, 0])
        self.angles = np.where(self.is_reference, 0, np.inf)


def _by_rows(matrix) -> tuple[np.ndarray, np.ndarray]:
    """Each row's columns and entries, its own first, and filled up with zeros there."""
    matrix = sparse.csr_array(matrix)
    size, counts = matrix.shape[0], np.diff(matrix.indptr)
    columns = np.tile(np.arange(size)[:, None], counts.max())
    entries, real = np.zeros(columns.shape, matrix.dtype), np.arange(counts.max()) < counts[:, None]
    columns[real], entries[real] = matrix.indices, matrix.data
    order = np.argsort(columns != np.arange(size)[:, None], kind="stable")
    return np.take_along_axis(columns, order, 1), np.take_along_axis(entries, order, 1)


def direct_current(buses: int) -> Workload:
    from pypower.makeBdc import makeBdc

    grid = Grid(buses)
    susceptances = makeBdc(grid.base, grid.bus, grid.case["branch"])[0]
    neighbours, rows = _by_rows(susceptances)
    loads, lower, upper = grid.loads[:, 0], grid.lower[:, 0], grid.upper[:, 0]
    problem = jadmm.Consensus(
        lambda v, bus: jnp.polyval(bus[0], v[1]),
        (grid.costs, rows, loads),
        prox.Box((-grid.angles, lower), (grid.angles, upper)),
        terms=lambda bus: [(lambda v: v[1] - bus[1] @ v[0], prox.Box(bus[2], bus[2]))],
        indices=(neighbours, np.arange(buses)),
    )

    def programme():
        import cvxpy as cp

        angles, power = cp.Variable(buses), cp.Variable(buses, bounds=[lower, upper])
        cost = grid.costs[:, 0] @ power**2 + grid.costs[:, 1] @ power + grid.costs[:, 2].sum()
        balance = [power - susceptances @ angles == loads, angles[grid.is_reference] == 0]
        return peers.clarabel(cp.Problem(cp.Minimize(cost), balance))

    start = np.zeros(buses), np.zeros(buses)
    return Workload(f"DC power flow, {buses} buses", problem, start, {"Clarabel": programme})


def alternating_current(buses: int) -> Workload:
    from pypower.makeYbus import makeYbus

    grid = Grid(buses)
    neighbours, admittances = _by_rows(makeYbus(grid.base, grid.bus, grid.case["branch"])[0])

    def surplus(v, conductances, susceptances):
        (sizes, angles), power = v[0].T, v[1]
        cos, sin = jnp.cos(angles[0] - angles), jnp.sin(angles[0] - angles)
        flows = conductances * cos + susceptances * sin, conductances * sin - susceptances * cos
        return power - sizes[0] * jnp.stack(flows) @ sizes

    lower, upper = np.c_[grid.bus[:, 12], -grid.angles], np.c_[grid.bus[:, 11], grid.angles]
    problem = jadmm.Consensus(
        lambda v, bus: jnp.polyval(bus[0], v[1][0]),
        (grid.costs, (admittances.real, admittances.imag), grid.loads),
        prox.Box((lower, grid.lower), (upper, grid.upper)),
        terms=lambda bus: [(lambda v: surplus(v, *bus[1]), prox.Box(bus[2], bus[2]))],
        indices=(neighbours, np.arange(buses)),
    )
    start = np.tile([1.0, 0.0], (buses, 1)), (grid.lower + grid.upper) / 2
    peer = {"PYPOWER": lambda: peers.pypower(grid.stated)}
    return Workload(f"AC power flow, {buses} buses", problem, start, peer)

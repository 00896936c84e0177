"""Seeded random split problems, judged by CVXPY or, if nonconvex, by a stationarity test.

Each is drawn and judged in natural units, where everything is about 1. jadmm sees it in raw ones:
the variables, the objective and the rows of each C are rescaled, which moves no minimiser.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.sparse import BCOO
from scipy import sparse
from scipy.optimize import lsq_linear

import jadmm
from jadmm import prox

TOL = {np.float64: 1e-6, np.float32: 1e-4}  # the default of a Composite
NONCONVEX = ("cauchy", "mcp")
_ERROR_PER_TOL = 100  # a residual bounds the gap only up to a condition number
_DECADES = 4  # the most by which raw units differ
_GROUP, _GAMMA = 4, 3.0  # entries in a group, and MCP's usual concavity
_ENTRYWISE = ("l1", "elastic", "pinball", "box", "mcp")  # each entry may have its own unit


class Shape(NamedTuple):
    kind: str  # a key of KINDS
    rows: int  # of the main matrix; for an image or a matrix variable, of x
    width: int
    family: str = "composite"  # or "constrained"


class Term(NamedTuple):
    """weight·g(Cz − center), or a set."""

    g: str
    C: Any = None  # dense, sparse, None for the identity, or the axis of an image's differences
    weight: Any = 1.0
    center: Any = 0.0
    extra: Any = None  # bounds, a radius, a quantile, a ridge weight or counts


class Loss(NamedTuple):
    """⟨c, z⟩ + Σ f(Az, y), where A is None for the identity."""

    f: str
    A: np.ndarray | None = None
    y: Any = 0.0
    c: Any = 0.0


class Model(NamedTuple):
    loss: Loss | None
    terms: list[Term]
    h: Term | None = None


def _gaussian(rng, m: int, n: int) -> np.ndarray:
    shared = rng.choice([0, 1]) * rng.normal(size=(m, 1))  # correlated columns
    return (rng.normal(size=(m, n)) + shared) / np.sqrt(n)


def _local(rng, m: int, n: int) -> sparse.csr_array:
    """Three entries near the diagonal in each row, in one pattern for all seeds."""
    columns = (np.arange(m)[:, None] * n // m + [0, 1, 5]) % n
    values = rng.choice([-1, 1], (m, 3)) * rng.uniform(0.3, 1, (m, 3))
    return sparse.csr_array((values.ravel(), (np.repeat(np.arange(m), 3), columns.ravel())), (m, n))


def _scattered(rng, m: int, n: int) -> sparse.csr_array:
    """As `_local`, but no order of the rows makes a band of them."""
    near = _local(rng, m, n).tocoo()
    places = np.random.default_rng(0).permutation(n)
    columns = np.where(np.arange(near.nnz) % 3, near.col, places[near.col])
    return sparse.csr_array((near.data, (near.row, columns)), (m, n))


def _weight(rng) -> float:
    return 10 ** rng.uniform(-1.5, 0)


def _observed(rng, A) -> np.ndarray:
    m, n = A.shape
    return A @ (rng.normal(size=n) * (rng.random(n) < 0.6)) + _weight(rng) * rng.standard_t(3, m)


def _labelled(rng, A):
    labels = np.sign(_observed(rng, A) + 0.3 * rng.normal(size=A.shape[0]))
    return sparse.diags_array(labels) @ A


def _fit(g: str, h: str | None = None, matrix=_gaussian):
    def draw(rng, m, n):
        A = matrix(rng, m, n)
        if g == "hinge":
            term = Term(g, _labelled(rng, A))
        else:
            term = Term(g, A, 1.0, _observed(rng, A), rng.uniform(0.1, 0.9))
        if h == "ridge":
            return Model(Loss("squares"), [term._replace(weight=10 * _weight(rng))])
        return Model(None, [term], h and Term(h, None, _weight(rng), extra=_weight(rng)))

    return draw


def _program(quadratic: bool, matrix=_gaussian, infeasible: bool = False):
    """Built around a point that meets the optimality conditions, half the time degenerately."""

    def draw(rng, m, n):
        A, z, degenerate = matrix(rng, m, n), rng.uniform(0.2, 2, n), rng.choice([0, 0.3])
        pressed, active = rng.random(n) < 0.4, rng.random(m) < 0.5
        equal = rng.random(m) < rng.choice([0, 0.3]) * min(1, n / m)
        z[pressed] = 0
        y = np.where(equal, rng.normal(size=m), active * rng.uniform(0.2, 1, m))
        y *= rng.random(m) >= degenerate
        if degenerate and not sparse.issparse(A):
            A[-1] = A[-2]
        if infeasible:
            A[2], y[:3] = -A[0] - A[1], 0
            active[:3], equal[:3] = True, False
        upper = A @ z + ~(active | equal) * rng.uniform(0.1, 1, m)
        upper[2] -= infeasible * rng.uniform(0.3, 1)  # the first three rows then add up to 0 < 0
        c = pressed * rng.uniform(0.2, 1, n) * (rng.random(n) >= degenerate) - A.T @ y
        rows = Term("box", A, extra=(np.where(equal, upper, -np.inf), upper))
        box = Term("box", extra=(np.zeros(n), np.where(rng.random(n) < 0.5, z + 1, np.inf)))
        if not quadratic:
            return Model(Loss("linear", c=c), [rows], box)
        B = _gaussian(rng, n // 2, n)  # semidefinite
        return Model(Loss("squares", B, B @ z, c), [rows], box)

    return draw


def _basis_pursuit(rng, m, n):
    A = _gaussian(rng, m, n)
    b = A @ (rng.normal(size=n) * (rng.permutation(n) < rng.integers(1, m // 2)))
    return Model(None, [Term("box", A, extra=(b, b))], Term("l1"))


def _generalised(f: str, g: str):
    """A regression with g of a sparse C."""

    def draw(rng, m, n):
        A = _gaussian(rng, m, n)
        loss = Loss(f, _labelled(rng, A)) if f == "logistic" else Loss(f, A, _observed(rng, A))
        # Separable labels leave a logistic loss without a minimiser, unless all of z is penalised.
        h = Term("l1", None, _weight(rng)) if f == "logistic" else None
        return Model(loss, [Term(g, _local(rng, 3 * n // 4, n), _weight(rng))], h)

    return draw


def _sparse_denoising(rng, m, n):
    return Model(
        Loss("squares", y=rng.normal(size=n)), [Term("l1", _local(rng, m, n), _weight(rng))]
    )


def _image(rng, m, n):
    steps = np.add.outer(*(np.cumsum(rng.normal(size=k) * (rng.random(k) < 0.2)) for k in (m, n)))
    loss, weight = Loss("squares", y=steps + 0.3 * rng.normal(size=(m, n))), _weight(rng)
    return Model(loss, [Term("l1", axis, weight) for axis in (0, 1)])


def _norm(g: str):
    def draw(rng, m, n):
        A, C = _gaussian(rng, m, n), _gaussian(rng, 3 * _GROUP, n)
        term = Term(g, C, 3 * _weight(rng), extra=3 * _weight(rng))
        return Model(Loss("squares", A, _observed(rng, A)), [term])

    return draw


def _poisson(rng, m, n):
    A = rng.random((m, n)) ** 3 * 4 / n
    counts = rng.poisson(A @ rng.exponential(10 * _weight(rng), n)).astype(float)
    positive = Term("box", extra=(np.zeros(n), np.full(n, np.inf)))
    return Model(None, [Term("poisson", A, extra=counts)], positive)


def _entropy(rng, m, n):
    A = rng.normal(size=(m, n))
    moments, slack = A @ rng.dirichlet(np.ones(n)), rng.choice([0, 0.1])
    term = Term("box", A, extra=(moments - slack, moments + slack))
    return Model(Loss("linear", c=rng.normal(size=n)), [term], Term("entropy", None, _weight(rng)))


def _low_rank(rng, m, n):
    M = rng.normal(size=(m, 2)) @ rng.normal(size=(2, n))
    M += 5 * rng.normal(size=(m, n)) * (rng.random((m, n)) < 0.1)
    return Model(None, [Term("l1", None, rng.uniform(0.7, 1.5) / n**0.5, M)], Term("nuclear"))


KINDS = {
    "lad": _fit("l1"),
    "lad + l1": _fit("l1", "l1"),
    "quantile": _fit("pinball"),
    "quantile + ridge": _fit("pinball", "ridge"),
    "quantile + elastic net": _fit("pinball", "elastic"),
    "hinge": _fit("hinge"),
    "hinge + ridge": _fit("hinge", "ridge"),
    "hinge + l1": _fit("hinge", "l1"),
    "sparse hinge + ridge": _fit("hinge", "ridge", _local),
    "lp": _program(False),
    "qp": _program(True),
    "sparse lp": _program(False, _local),
    "scattered lp": _program(False, _scattered),
    "scattered hinge + ridge": _fit("hinge", "ridge", _scattered),
    "sparse qp": _program(True, _local),
    "sparse lad + l1": _fit("l1", "l1", _local),
    "infeasible lp": _program(False, infeasible=True),
    "infeasible qp": _program(True, infeasible=True),
    "basis pursuit": _basis_pursuit,
    "generalised lasso": _generalised("squares", "l1"),
    "logistic": _generalised("logistic", "l1"),
    "cauchy": _generalised("cauchy", "l1"),
    "mcp": _generalised("squares", "mcp"),
    "sparse denoising": _sparse_denoising,
    "tv": _image,
    "group norm": _norm("group"),
    "l2 ball": _norm("l2 ball"),
    "l1 ball": _norm("l1 ball"),
    "poisson": _poisson,
    "entropy": _entropy,
    "nuclear + l1": _low_rank,
}


def _smooth(f):
    def loss(x, A, y, c, units, scale):
        return scale * (jnp.sum(c * x) + jnp.sum(f(x / units if A is None else A @ x, y)))

    return loss


# Made once, since a new function would compile again.
_LOSSES = {
    "linear": _smooth(lambda v, y: 0.0),
    "squares": _smooth(lambda v, y: (v - y) ** 2 / 2),
    "logistic": _smooth(lambda v, y: jax.nn.softplus(-v)),
    "cauchy": _smooth(lambda v, y: jnp.log1p((v - y) ** 2) / 2),
}
_COUPLINGS = {f: lambda xs, *args, f=f: _LOSSES[f](xs[0], *args) for f in _LOSSES}
_DIFFERENCES = (lambda x: jnp.diff(x, axis=0), lambda x: jnp.diff(x, axis=1))
_SLOPES = {
    "squares": lambda v, y: v - y,
    "cauchy": lambda v, y: (v - y) / (1 + (v - y) ** 2),
}


def _is_matrix(C) -> bool:
    return isinstance(C, np.ndarray) or sparse.issparse(C)


def _operator(term: Term, unit, scale: float, cast) -> prox.Prox:
    """v ↦ scale·g(v / unit), up to a constant."""
    weight, extra = cast(scale * term.weight / unit), term.extra
    g = {
        "l1": lambda: prox.L1(weight),
        "elastic": lambda: prox.ElasticNet(weight, cast(scale * extra / unit**2)),
        "pinball": lambda: prox.Pinball(cast(extra), weight),
        "hinge": lambda: prox.Hinge(weight),
        "mcp": lambda: prox.MCP(weight, cast(_GAMMA * unit**2 / scale)),
        "group": lambda: prox.GroupLasso(weight, _GROUP),
        "nuclear": lambda: prox.NuclearNorm(weight),
        "poisson": lambda: prox.Scaled(prox.Poisson(cast(unit * extra)), weight),
        "entropy": lambda: prox.Entropy(weight) + prox.Simplex(cast(unit)),
        "box": lambda: prox.Box(cast(unit * extra[0]), cast(unit * extra[1])),
        "l2 ball": lambda: prox.L2Ball(cast(unit * extra)),
        "l1 ball": lambda: prox.L1Ball(cast(unit * extra)),
    }[term.g]()
    return prox.Shifted(g, cast(unit * term.center)) if np.ndim(term.center) else g


def _in_cvxpy(term: Term, z) -> tuple[list, list]:
    """The term's costs and constraints."""
    import cvxpy as cp

    if isinstance(term.C, int):
        v = cp.diff(z, axis=term.C)
    else:
        v = (z if term.C is None else term.C @ z) - term.center
    weight, extra = term.weight, term.extra
    if term.g == "box":
        low, high = (np.flatnonzero(np.isfinite(bound)) for bound in extra)
        fixed = np.flatnonzero(extra[0] == extra[1])
        low, high = np.setdiff1d(low, fixed), np.setdiff1d(high, fixed)
        sides = [(low, 0, "__ge__"), (high, 1, "__le__"), (fixed, 1, "__eq__")]
        return [], [getattr(v[i], test)(extra[side][i]) for i, side, test in sides if i.size]
    if term.g in ("l1 ball", "l2 ball"):
        return [], [cp.norm(v, int(term.g[1])) <= extra]
    if term.g == "entropy":
        return [-weight * cp.sum(cp.entr(v))], [cp.sum(v) == 1]
    if term.g == "poisson":
        # As a deviance, since an arbitrary constant would loosen a relative gap.
        seen = np.flatnonzero(extra)
        logs = extra[seen] @ (cp.log(v[seen]) - np.log(extra[seen])) if seen.size else 0
        return [cp.sum(v - extra) - logs], []
    cost = {
        "l1": lambda: cp.sum(cp.abs(v)),
        "elastic": lambda: cp.norm1(v) + extra / weight * cp.sum_squares(v) / 2,
        "pinball": lambda: cp.sum(cp.maximum(extra * v, (extra - 1) * v)),
        "hinge": lambda: cp.sum(cp.pos(1 - v)),
        "group": lambda: cp.sum(cp.norm(cp.reshape(v, (-1, _GROUP), order="C"), 2, axis=1)),
        "nuclear": lambda: cp.normNuc(v),
    }[term.g]()
    return [weight * cost], []


@dataclass
class RandomSplit:
    shape: Shape
    model: Model
    units: Any  # x = units·z
    row_units: list  # of each term's argument
    scale: float  # of the objective
    start: np.ndarray

    @staticmethod
    def draw(shape: Shape, seed: int, dtype: type) -> "RandomSplit":
        rng = np.random.default_rng(seed)
        model = KINDS[shape.kind](rng, shape.rows, shape.width)
        matrices = all(_is_matrix(term.C) for term in model.terms)
        size = (shape.width,) if matrices else (shape.rows, shape.width)

        def unit(count: int | None = None):
            """Half the time 1. With a count, a fifth of the entries may stand out as well."""
            common = 10 ** (rng.choice([0, _DECADES]) * rng.uniform(-1, 1))
            if count is None:
                return common
            odd = (rng.random(count) < 0.2) * rng.integers(2)
            return common * 10 ** (odd * _DECADES * rng.uniform(-0.5, 0.5, count))

        def row_unit(term: Term):
            if not matrices:
                return units
            if term.g == "hinge":
                return 1.0  # its margin fixes the unit
            return unit(term.C.shape[0] if term.g in _ENTRYWISE else None)

        entrywise = matrices and (model.h is None or model.h.g in _ENTRYWISE)
        units = unit(shape.width if entrywise else None)
        start = np.zeros(size) + rng.integers(2) * rng.random(size)
        rows = [row_unit(term) for term in model.terms]
        return RandomSplit(shape, model, units, rows, unit(), (units * start).astype(dtype))

    @property
    def convex(self) -> bool:
        return self.shape.kind not in NONCONVEX

    @property
    def feasible(self) -> bool:
        return not self.shape.kind.startswith("infeasible")

    def _cast(self, array) -> np.ndarray:
        return np.asarray(array, self.start.dtype)

    def _raw(self, C, rows):
        if not _is_matrix(C):
            return None if C is None else _DIFFERENCES[C]
        rows, columns = rows * np.ones(C.shape[0]), np.ones(C.shape[1]) / self.units
        if not sparse.issparse(C):
            return self._cast(rows[:, None] * C * columns)
        C = sparse.diags_array(rows) @ C @ sparse.diags_array(columns)
        return C.astype(self.start.dtype).sorted_indices()

    def problem(self) -> tuple:
        """The problem for jadmm, and its start."""
        (loss, terms, h), scale, cast = self.model, self.scale, self._cast
        pairs = [
            (self._raw(term.C, unit), _operator(term, unit, scale, cast))
            for term, unit in zip(terms, self.row_units, strict=True)
        ]
        h, args = h and _operator(h, self.units, scale, cast), ()
        if loss is not None:
            numbers = loss.y, loss.c / self.units, self.units, scale
            args = (self._raw(loss.A, 1.0), *map(cast, numbers))
        if self.shape.family == "composite":
            return jadmm.Composite(loss and _LOSSES[loss.f], pairs, h, args), self.start
        ((C, g),) = pairs
        start = [self.start, C @ self.start]
        C = BCOO.from_scipy_sparse(C) if sparse.issparse(C) else C
        blocks = [jadmm.Block(C, None, h), jadmm.Block(-1.0, None, g)]
        return jadmm.Constrained(blocks, 0.0, loss and _COUPLINGS[loss.f], args), start

    def program(self) -> tuple:
        """In natural units, for CVXPY: the variable, the costs to add up and the constraints."""
        import cvxpy as cp

        (loss, terms, h), z = self.model, cp.Variable(self.start.shape)
        parts = [_in_cvxpy(term, z) for term in (*terms, h) if term is not None]
        costs, constraints = (sum(side, []) for side in zip(*parts, strict=True))
        if loss is not None:
            v = z if loss.A is None else loss.A @ z
            costs.append(cp.sum(cp.multiply(loss.c, z)))
            if loss.f == "squares":
                costs.append(cp.sum_squares(v - loss.y) / 2)
            if loss.f == "logistic":
                costs.append(cp.sum(cp.logistic(-v)))
        return z, costs, constraints

    def error(self, solution: jadmm.Solution) -> float:
        """How far the answer is from optimal, or else from stationary, over what tol allows."""
        x = solution.x if self.shape.family == "composite" else solution.x[0]
        z, allowed = np.asarray(x, float) / self.units, _ERROR_PER_TOL * TOL[self.start.dtype.type]
        if not (self.feasible and np.isfinite(z).all()):
            return np.inf
        return (self._gap(z) if self.convex else self._stationarity(z, allowed)) / allowed

    def _gap(self, point: np.ndarray) -> float:
        """The larger of the relative gap and the relative violation."""
        import cvxpy as cp

        z, costs, constraints = self.program()
        cp.Problem(cp.Minimize(sum(costs)), constraints).solve("CLARABEL")
        if self.shape.kind in ("entropy", "poisson"):
            z.value = np.maximum(z.value, 0)  # Clarabel may end just outside a logarithm's domain
        least = sum(cost.value for cost in costs)
        # Costs may cancel, or vanish, so the least value itself is no scale.
        size, reach = max(1, sum(abs(cost.value) for cost in costs)), max(1, np.abs(z.value).max())
        z.value = point
        violations = [np.max(constraint.violation()) / reach for constraint in constraints]
        return float(np.max([abs(sum(cost.value for cost in costs) - least) / size, *violations]))

    def _stationarity(self, z: np.ndarray, near: float) -> float:
        """The least subgradient, where entries of Cz that are near zero count as zero."""
        loss, (term,), _ = self.model
        C, slopes = term.C.toarray(), _SLOPES[loss.f](loss.A @ z, loss.y)
        v = C @ z
        kinked = np.abs(v) <= near * max(1, np.abs(z).max())
        y = np.sign(v) * np.maximum(term.weight - (term.g == "mcp") * np.abs(v) / _GAMMA, 0)
        if kinked.any():
            rest = loss.A.T @ slopes + C[~kinked].T @ y[~kinked]
            y[kinked] = lsq_linear(C[kinked].T, -rest, (-term.weight, term.weight), "bvls").x
        sizes = np.abs(loss.A.T) @ np.abs(slopes) + np.abs(C.T) @ np.abs(y)
        return float(np.abs(loss.A.T @ slopes + C.T @ y).max() / max(1, sizes.max()))


_TALL = ("lad", "quantile", "quantile + ridge", "hinge", "hinge + ridge", "hinge + l1")
_REGRESSIONS = (
    "generalised lasso",
    "logistic",
    "cauchy",
    "mcp",
    "group norm",
    "l2 ball",
    "l1 ball",
)
_SMALL = [
    *(Shape(kind, 80, 10) for kind in (*_TALL, "poisson")),
    *(Shape(kind, 60, 20) for kind in _REGRESSIONS),
    *(Shape(kind, 30, 20) for kind in ("lp", "qp", "infeasible lp", "infeasible qp")),
    # Fewer rows than variables.
    *(Shape(kind, 15, 50) for kind in ("lad + l1", "hinge + ridge", "lp", "basis pursuit")),
    Shape("entropy", 5, 30),
    Shape("tv", 12, 10),
    Shape("nuclear + l1", 10, 8),
]
_CONSTRAINED = [
    *(Shape(k, 80, 10, "constrained") for k in ("lad", "quantile + elastic net", "hinge + ridge")),
    *(Shape(kind, 30, 20, "constrained") for kind in ("lp", "infeasible lp")),
    *(Shape(kind, 60, 20, "constrained") for kind in ("generalised lasso", "cauchy")),
]
# On either side of the sizes at which the solver stops factorising, and stops taking Newton steps.
LARGE = [
    Shape("sparse denoising", 1000, 900),
    Shape("sparse denoising", 1600, 1500),
    Shape("sparse denoising", 3200, 3000),
    Shape("sparse denoising", 600, 3000),
    Shape("sparse hinge + ridge", 3000, 1500),
    Shape("sparse lp", 1000, 1500),
    Shape("sparse lp", 2000, 3000),
    Shape("tv", 40, 38),
    Shape("tv", 56, 54),
]
# With and without a band, and with a Hessian that its factor does not know.
CHAINS = [
    Shape("scattered lp", 1000, 1500),
    Shape("scattered hinge + ridge", 3000, 1500),
    Shape("sparse lp", 400, 600),
    Shape("sparse qp", 400, 600),
    Shape("sparse lad + l1", 900, 600),
    Shape("sparse denoising", 600, 500),
]
_SINGLE = [*_SMALL, _CONSTRAINED[0], _CONSTRAINED[3], LARGE[1], LARGE[-1]]
CELLS = [
    *((shape, np.float64) for shape in (*_SMALL, *_CONSTRAINED, *LARGE)),
    *((shape, np.float32) for shape in _SINGLE),
]

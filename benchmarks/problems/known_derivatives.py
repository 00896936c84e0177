"""Regularised least squares with a planted answer, whose derivatives have a closed form.

Near the answer x, a regulariser with parameter p confines x to a manifold on which it is smooth.
Each function here describes that in NumPy, from a point z and the features' sizes s. Kinks with a
common weight are put among the small features: on a large one the weight is below the rounding of
the gradient, so that float32 data do not decide whether the kink is active.
"""

from typing import NamedTuple

import numpy as np

from jadmm import prox


class Local(NamedTuple):
    x: np.ndarray
    u: np.ndarray  # a subgradient at x
    p: np.ndarray  # the operator's parameter, which is multiplied by 1 + θ
    value_slope: float  # of the optimal value in θ
    normals: np.ndarray | None = None  # normals @ dx = motion·dθ
    motion: np.ndarray | float = 0.0
    curvature: np.ndarray | float = 0.0  # of h, and of the manifold
    pull: np.ndarray | float = 0.0  # du/dθ


def _units(x, entries):
    return np.eye(len(x))[entries]


def _none(z, s):
    return Local(z / s, 0 * z, np.float64(1), 0.0)


def _ridge(z, s):
    weight = s[3] ** 2 + s[5]  # far above some curvatures and far below others
    x = z * s / (s**2 + weight)
    return Local(
        x, weight * x, weight, weight * x @ x / 2, curvature=weight * np.eye(len(x))
    )._replace(pull=weight * x)


def _lasso(z, s):
    x, weights = z / s * (np.arange(len(z)) % 3 > 0), 0.3 * s
    u = weights * np.sign(z) * np.where(x == 0, 0.5, 1)
    return Local(x, u, weights, weights @ np.abs(x), _units(x, x == 0), pull=u)


def _elastic(z, s):
    x, weight = z / s * (np.arange(len(z)) > 1), 0.3 * s[0]
    u = weight * np.sign(z) * np.where(x == 0, 0.5, 1) + weight**2 * x
    slope = weight * np.abs(x).sum() + weight**2 * x @ x
    bend = weight**2 * np.eye(len(x))
    return Local(x, u, weight, slope, _units(x, x == 0), 0.0, bend, u + weight**2 * x)


def _box(z, s):
    x, pinned = z / s, np.arange(len(z)) % 3 == 1
    u = np.where(pinned, s * z, 0)
    return Local(x, u, np.abs(x) * np.where(pinned, 1, 2), -u @ x, _units(x, pinned), x[pinned])


def _simplex(z, s):
    x = np.abs(z) / s * (np.arange(len(z)) > 1)
    u, motion = s[0] * np.where(x == 0, -0.5, 0.3), np.array([0, 0, x.sum()])
    return Local(x, u, x.sum(), -u @ x, np.vstack([_units(x, x == 0), np.ones_like(x)]), motion)


def _l1_ball(z, s):
    x, u, p, slope, normals, motion, *_ = _simplex(z, s)
    signs = np.sign(z)
    return Local(signs * x, signs * np.where(x == 0, 0.2 * u, u), p, slope, normals * signs, motion)


def _l2_ball(z, s):
    x = z / s
    weight = 0.3 * s[0] ** 2
    bend = weight * np.eye(len(x))
    return Local(x, weight * x, np.linalg.norm(x), -weight * x @ x, x[None], x @ x, bend)


def _groups(z, s):
    """Pairs of neighbours, of which the first is zero."""
    x, weight = z / s * (np.arange(len(z)) > 1), 0.3 * s[0]
    norms = np.repeat(np.linalg.norm(x.reshape(-1, 2), axis=1), 2)
    safe, together = np.where(x == 0, 1, norms), np.kron(np.eye(len(x) // 2), np.ones((2, 2)))
    unit = x / safe
    bend = weight / safe * (np.eye(len(x)) - together * np.outer(unit, unit))
    u = weight * np.where(x == 0, 0.3 * np.sign(z), unit)
    return Local(x, u, weight, weight * norms.sum() / 2, _units(x, x == 0), 0.0, bend, u)


def _variation(z, s):
    """The first two entries are fused, and signs alternate after them."""
    x, weight = np.abs(z) / s * (-1.0) ** np.arange(len(z)), 0.3 * s[0]
    x[0], difference = x[1], np.diff(np.eye(len(z)), axis=0)
    u = weight * difference.T @ np.append(0.4, np.sign(np.diff(x)[1:]))
    return Local(x, u, weight, weight * np.abs(np.diff(x)).sum(), difference[:1], pull=u)


def _log_sum(z, s):
    x, weights = z / s * (np.arange(len(z)) % 3 > 0), 0.1 * s / s[0]
    scale, size = 1 / s[0], np.abs(x)
    u = weights * np.sign(z) * np.where(x == 0, 0.5, 1) / (scale + size)
    slope, bend = weights @ np.log1p(size / scale), np.diag(-weights / (scale + size) ** 2)
    return Local(x, u, weights, slope, _units(x, x == 0), 0.0, bend, u)


def _k_sparse(z, s):
    x = z / s * (np.arange(len(z)) > 1)
    return Local(x, np.where(x == 0, 0.01 * s * z, 0), np.float64(1), 0.0, _units(x, x == 0))


def _box_in_ball(z, s):
    """The largest entry is on the box, and x is on the ball."""
    x, u, radius, slope, normals, motion, bend, _ = _l2_ball(z, s)
    pinned = np.abs(x) == np.abs(x).max()
    push = np.where(pinned, 0.5 * s * np.sign(x), 0)
    normals, motion = np.vstack([normals, _units(x, pinned)]), np.append(motion, x[pinned])
    p = np.array([np.abs(x).max(), radius])
    return Local(x, u + push, p, slope - push @ x, normals, motion, bend)


# name: the description, and the operator from its parameter and the features' sizes
OPERATORS = {
    "none": (_none, lambda p, s: None),
    "SquaredL2": (_ridge, lambda p, s: prox.SquaredL2(p)),
    "L1": (_lasso, lambda p, s: prox.L1(p)),
    "ElasticNet": (_elastic, lambda p, s: prox.ElasticNet(p, p**2)),
    "Box": (_box, lambda p, s: prox.Box(-p, p)),
    "Simplex": (_simplex, lambda p, s: prox.Simplex(p)),
    "L1Ball": (_l1_ball, lambda p, s: prox.L1Ball(p)),
    "L2Ball": (_l2_ball, lambda p, s: prox.L2Ball(p)),
    "GroupLasso": (_groups, lambda p, s: prox.GroupLasso(p, 2)),
    "TotalVariation": (_variation, lambda p, s: prox.TotalVariation(p)),
    "Box + L2Ball": (_box_in_ball, lambda p, s: prox.Box(-p[0], p[0]) + prox.L2Ball(p[1])),
    "LogSum": (_log_sum, lambda p, s: prox.LogSum(p, 1 / s[0])),
    "Sphere": (_l2_ball, lambda p, s: prox.Sphere(p)),
    "KSparse": (_k_sparse, lambda p, s: prox.KSparse(len(s) - 2)),
}


class Planted(NamedTuple):
    """½‖Xx − b − θ₀·change‖² + h(x; (1 + θ₁)·p), at θ = 0."""

    X: np.ndarray
    b: np.ndarray
    change: np.ndarray
    p: np.ndarray
    sizes: np.ndarray
    x: np.ndarray
    x_slopes: np.ndarray
    value_slopes: np.ndarray


def plant(name: str, size: int, seed: int) -> Planted:
    """The features' sizes span 1e5, 1e5, 300 or 1, by turns."""
    rng, rows = np.random.default_rng(seed), 4 * size
    powers = np.concatenate([[0, 0], np.sort(rng.random(size - 3)), [1]])
    sizes = 10 ** (rng.uniform(-3, 1) + (5, 5, 2.5, 0)[seed % 4] * powers)
    local = OPERATORS[name][0](rng.uniform(0.5, 1.5, size) * rng.choice([-1, 1], size), sizes)
    G = rng.normal(size=(rows, size)) / rows**0.5
    gram, (noise, change) = G.T @ G, rng.normal(size=(2, rows))
    residual = noise + G @ np.linalg.solve(gram, local.u / sizes - G.T @ noise)
    # The conditions of optimality on the manifold, in the variables sizes·x.
    normals = np.zeros((0, size)) if local.normals is None else local.normals / sizes
    lengths = np.linalg.norm(normals, axis=1)
    normals, count = normals / lengths[:, None], len(normals)
    hessian = gram + local.curvature / np.outer(sizes, sizes)
    system = np.block([[hessian, normals.T], [normals, np.zeros((count, count))]])
    by_data = np.append(G.T @ change, np.zeros(count))
    by_parameter = np.append(-local.pull / sizes, local.motion / lengths)
    slopes = np.linalg.solve(system, np.stack([by_data, by_parameter], 1))[:size] / sizes[:, None]
    X, value_slopes = G * sizes, np.array([residual @ change, local.value_slope])
    return Planted(X, X @ local.x + residual, change, local.p, sizes, local.x, slopes, value_slopes)

"""The paper's algorithms as plain NumPy loops, on the problems of `problems.py`."""

import numpy as np


def soft(v, threshold):
    return np.sign(v) * np.maximum(np.abs(v) - threshold, 0)


def wavy(x, A, b):
    return np.cos(A @ x - b).sum() + 0.05 * x @ x


def wavy_gradient(x, A, b):
    return -A.T @ np.sin(A @ x - b) + 0.1 * x


def contract(gradient, x, curvature, prox=lambda v, step: v):
    """Prox-gradient steps on a strongly convex function, until nothing changes."""
    for _ in range(100_000):
        x, last = prox(x - gradient(x) / curvature, 1 / curvature), x
        if np.abs(x - last).max() < 1e-15:
            break
    return x


def table_masks(table, count):
    return [np.ones(len(table[0]), bool)] + [table[t % len(table)] for t in range(count - 1)]


def consensus(data, weight, start, rho, lipschitz, masks, exact):
    """Algorithm 2 if exact, and otherwise Algorithm 3. Yields (x0, xs, y)."""
    x0, xs = start, np.tile(start, (len(rho), 1))
    y = -np.array([wavy_gradient(start, *block) for block in zip(*data, strict=True)])
    for mask in masks:
        if mask[0] or not exact:
            x0 = soft((rho @ xs + y.sum(axis=0)) / rho.sum(), weight / rho.sum())
        for k in np.flatnonzero(mask[1:]):

            def gradient(x, k=k, x0=x0):
                return wavy_gradient(x, data[0][k], data[1][k]) + y[k] + rho[k] * (x - x0)

            tau = rho[k] + lipschitz[k]
            xs[k] = contract(gradient, xs[k], tau) if exact else x0 - gradient(x0) / tau
            y[k] += rho[k] * (xs[k] - x0)
        yield x0, xs.copy(), y.copy()


def block_steps(A, xs, x0, y, rho, active, cost_gradient, weight, sequential, tau=None):
    """(3.4) or its parallel form, exactly; or one prox-gradient step of length 1/tau on it."""
    old, crowd = [x.copy() for x in xs], 1 if sequential else len(active)
    for k in active:
        total = sum(a @ x for a, x in zip(A, xs if sequential else old, strict=True))

        def gradient(x, k=k, total=total):
            pull = y + rho * (x0 - total) - crowd * rho * A[k] @ (x - old[k])
            return cost_gradient(x, k) - A[k].T @ pull

        if tau is None:
            curvature = 2 + crowd * rho * np.linalg.norm(A[k], 2) ** 2
            xs[k] = contract(gradient, old[k], curvature, lambda v, step: soft(v, step * weight))
        else:
            xs[k] = soft(old[k] - gradient(old[k]) / tau[k], weight / tau[k])


def tracking_gradient(total, target, ripple):
    return total - target - ripple * np.sin(total)


def sharing(A, cost_gradient, target, ripple, weight, start, rho, masks, sequential, tau=None):
    """Algorithm 4. Yields (x0, xs, y)."""
    xs = [x.copy() for x in start]
    x0 = sum(a @ x for a, x in zip(A, xs, strict=True))
    y = -tracking_gradient(x0, target, ripple)
    for mask in masks:
        active = np.flatnonzero(mask[1:])
        block_steps(A, xs, x0, y, rho, active, cost_gradient, weight, sequential, tau)
        total = sum(a @ x for a, x in zip(A, xs, strict=True))
        if mask[0]:

            def gradient(z, y=y, total=total):
                return tracking_gradient(z, target, ripple) + y + rho * (z - total)

            x0 = contract(gradient, x0, rho + 1 + ripple)
            y = y + rho * (x0 - total)
        yield x0, np.concatenate(xs), y

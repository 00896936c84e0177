"""jadmm and its peers on an L1-regularised regression, each with its best fair settings.

A peer that can be watched is run once, untimed, to find the first iteration that meets the target,
and is then timed for exactly that many. The others get the loosest tolerance that meets it.
"""

import time
import warnings
from functools import partial

import jax
import numpy as np
from scipy.optimize import minimize
from threadpoolctl import ThreadpoolController

import jadmm
from benchmarks.harness.timing import Entry, Failed, OverTheCap, loosest, once, warm
from benchmarks.problems.workloads import Regression, SparsePCA

_MEMORIES = (30, 60, 10)  # of L-BFGS-B; the likeliest first, since it cuts the others short


def _meets(workload: Regression):
    return lambda x: workload.residual(x) <= workload.target


def ours(workload: Regression, cap: float, problem=None, start=None) -> Entry:
    """Default settings, at the loosest tolerance. Curvature and factorisations are timed too."""
    if problem is None:
        problem, start = workload.problem(), workload.start

    def solve(**options):
        return jadmm.solve(problem, start, **options)

    jax.clear_caches()
    first, _ = once(lambda: solve(tol=workload.target))
    tol = loosest(lambda tol: solve(tol=tol).x.ravel(), _meets(workload), cap)
    seconds, steps = once(lambda: int(solve(tol=tol).iterations))
    counts = np.unique(np.linspace(1, steps, 8 if seconds < 2 else 2).astype(int))

    def cut(count):
        return solve(tol=0, max_iters=int(count)).x.ravel()

    # Noise only adds time, so a longer run that was quicker is the better measure of a shorter one.
    times = np.minimum.accumulate([min(warm(partial(cut, n), 3, 1)) for n in counts[::-1]])[::-1]
    curve = [(float(t), workload.residual(cut(n))) for t, n in zip(times, counts, strict=True)]
    return Entry(lambda: solve(tol=tol).x.ravel(), steps, tuple(curve), first)


def ours_untouched(workload: Regression, cap: float) -> Entry:
    """The default tolerance as well, which goes far beyond the target."""
    problem = workload.problem()
    jax.clear_caches()
    first, found = once(lambda: jadmm.solve(problem, workload.start))
    return Entry(lambda: jadmm.solve(problem, workload.start).x, int(found.iterations), (), first)


def proximal_gradient(workload: Regression, **options):
    import jaxopt

    def in_ball(v, weight, step=1.0):
        return jaxopt.projection.projection_l2_ball(jaxopt.prox.prox_lasso(v, weight, step))

    operator = in_ball if isinstance(workload, SparsePCA) else jaxopt.prox.prox_lasso
    return jaxopt.ProximalGradient(workload.smooth, operator, **options)


def jaxopt_fista(workload: Regression, cap: float, acceleration: bool = True) -> Entry:
    data, start = jax.device_put(((workload.features, workload.targets), workload.start))
    solver = proximal_gradient(workload, acceleration=acceleration)

    @jax.jit
    def advance(carry, count, data):
        def update(_, carry):
            return tuple(solver.update(*carry, workload.weight, *data))

        return jax.lax.fori_loop(0, count, update, carry)

    carry = advance((start, solver.init_state(start, workload.weight, *data)), 1, data)
    steps, spent, trace = 1, 0.0, []
    while not trace or trace[-1][1] > workload.target:
        if spent > cap:
            raise OverTheCap
        count = 1 + steps // 50
        seconds, carry = once(lambda c=carry, n=count: advance(c, n, data))
        steps, spent = steps + count, spent + seconds
        trace.append((spent, workload.residual(carry[0])))
    timed = proximal_gradient(workload, acceleration=acceleration, maxiter=steps, tol=0)
    run = jax.jit(lambda start, data: timed.run(start, workload.weight, *data).params)
    return Entry(lambda: run(start, data), steps, tuple(trace))


def jaxopt_plain(workload: Regression, cap: float) -> Entry:
    return jaxopt_fista(workload, cap, acceleration=False)


def lbfgsb(workload: Regression, cap: float) -> Entry:
    """On x = p − q with p, q ≥ 0, with a jitted gradient, at its fastest memory."""
    data, size = jax.device_put((workload.features, workload.targets)), len(workload.start)
    threads, evaluate = ThreadpoolController(), jax.jit(jax.value_and_grad(workload.smooth))
    weights = np.resize(workload.weight, 2 * size)

    def split(pq):
        value, gradient = map(np.asarray, evaluate(pq[:size] - pq[size:], *data))
        return value + weights @ pq, np.concatenate([gradient, -gradient]) + weights

    def run(memory, steps, callback=None):
        options = {"maxcor": memory, "maxiter": steps, "maxfun": 10**9, "ftol": 0, "gtol": 0}
        settings = {"bounds": [(0, None)] * 2 * size, "options": options, "callback": callback}
        with threads.limit(limits=1):  # BLAS threads would spin on the cores that XLA needs
            found = minimize(split, np.zeros(2 * size), jac=True, method="L-BFGS-B", **settings)
        return found.x[:size] - found.x[size:]

    def traced(memory, limit):
        """(seconds, residual) after each iteration. The clock stands while the judge works."""
        trace, resumed = [(0.0, 1.0)], time.perf_counter()

        def watch(pq):
            nonlocal resumed
            seconds = trace[-1][0] + time.perf_counter() - resumed
            trace.append((seconds, workload.residual(pq[:size] - pq[size:])))
            if trace[-1][1] <= workload.target or seconds > limit:
                raise StopIteration
            resumed = time.perf_counter()

        run(memory, 10**9, watch)
        return trace[1:]

    split(np.zeros(2 * size))
    best, limit, timed_out = None, cap, False
    for memory in _MEMORIES:
        trace = traced(memory, limit)
        if trace and trace[-1][1] <= workload.target and trace[-1][0] <= limit:
            best, limit = (memory, trace), trace[-1][0]
        timed_out |= bool(trace) and trace[-1][0] > cap
    if best is None:
        raise OverTheCap if timed_out else Failed("it stops short of the target")
    memory, trace = best
    return Entry(lambda: run(memory, len(trace)), len(trace), tuple(trace), note=f"memory {memory}")


def _by_tolerance(workload: Regression, cap: float, fit) -> Entry:
    warnings.simplefilter("ignore")
    cold, _ = once(lambda: fit(1e-1))
    extra = max(0, cold - once(lambda: fit(1e-1))[0])
    timed = {}

    def remembered(tol):
        timed[tol], x = once(lambda: fit(tol))
        return x

    tol = loosest(remembered, _meets(workload), cap)
    return Entry(lambda: fit(tol), first=timed[tol] + extra)


def liblinear(workload: Regression, cap: float) -> Entry:
    from sklearn.linear_model import LogisticRegression

    def fit(tol):
        strength = 1 / (workload.weight * len(workload.targets))
        model = LogisticRegression(
            l1_ratio=1, C=strength, solver="liblinear", fit_intercept=False, tol=tol, max_iter=10**4
        )
        return model.set_params(random_state=0).fit(workload.features, workload.targets).coef_[0]

    return _by_tolerance(workload, cap, fit)


def skglm(workload: Regression, cap: float) -> Entry:
    from skglm import SparseLogisticRegression

    columns = np.asfortranarray(workload.features)

    def fit(tol):
        model = SparseLogisticRegression(
            workload.weight, tol=tol, fit_intercept=False, max_iter=200
        )
        return model.fit(columns, workload.targets).coef_[0]

    return _by_tolerance(workload, cap, fit)

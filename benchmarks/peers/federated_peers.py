"""FedAvg and SAGA on a `Regression` whose blocks take turns, in NumPy.

References:
    McMahan, Moore, Ramage, Hampson and Agüera y Arcas, "Communication-efficient learning of deep
    networks from decentralized data", AISTATS 2017.
    Defazio, Bach and Lacoste-Julien, "SAGA: a fast incremental gradient method with support for
    non-strongly convex composite objectives", NeurIPS 2014.
"""

from collections.abc import Callable, Iterator

import numpy as np

from benchmarks.problems.workloads import Regression, soft_threshold

LOCAL_STEPS = 5


def _gradients(workload: Regression) -> tuple[Callable, np.ndarray]:
    """`gradient(k, x)` of block k's mean loss, and each block's share of the rows."""
    A, b = (np.array_split(a, workload.blocks) for a in (workload.features, workload.targets))

    def gradient(k: int, x: np.ndarray) -> np.ndarray:
        return workload.loss.slope(A[k] @ x, b[k]) @ A[k] / len(b[k])

    return gradient, np.array([len(part) for part in b]) / len(workload.targets)


def fedavg(workload: Regression, masks: np.ndarray, step: float) -> Iterator[np.ndarray]:
    """Active blocks take proximal gradient steps from x, and x becomes the mean of their ends."""
    (gradient, shares), x = _gradients(workload), workload.start

    def trained(k: int, x: np.ndarray) -> np.ndarray:
        for _ in range(LOCAL_STEPS):
            x = soft_threshold(x - step * gradient(k, x), step * workload.weight)
        return x

    for active in map(np.flatnonzero, masks):
        if active.size:
            x = np.average([trained(k, x) for k in active], axis=0, weights=shares[active])
        yield x


def saga(workload: Regression, masks: np.ndarray, step: float) -> Iterator[np.ndarray]:
    """Proximal SAGA, with the active blocks as its batch and a table filled at the start."""
    (gradient, shares), x = _gradients(workload), workload.start
    table = np.stack([share * gradient(k, x) for k, share in enumerate(shares)])
    total = table.sum(axis=0)
    for active in map(np.flatnonzero, masks):
        if active.size:
            new = np.stack([shares[k] * gradient(k, x) for k in active])
            change, table[active] = (new - table[active]).sum(axis=0), new
            estimate, total = total + change * len(shares) / active.size, total + change
            x = soft_threshold(x - step * estimate, step * workload.weight)
        yield x


def best_step(score: Callable[[float], float]) -> float:
    """The power of two with the least score, on a grid that grows until that lies inside it."""
    scores = {power: score(2.0**power) for power in range(-3, 2)}
    while (best := min(scores, key=scores.get)) in (min(scores), max(scores)) and abs(best) < 20:
        beyond = best + (1 if best == max(scores) else -1)
        scores[beyond] = score(2.0**beyond)
    return 2.0**best

"""Problems with many variables: `python -m benchmarks raw-units text`."""

from collections.abc import Iterator

import jax
import numpy as np
from scipy import sparse

import jadmm
from benchmarks.harness.timing import Budget, contest, once, warm
from benchmarks.peers import contenders
from benchmarks.problems.workloads import LOGISTIC, Regression

_TEXT_WEIGHT = 2e-5  # about a thousandth of the weight at which the answer is zero


def _labels(rng: np.random.Generator, scores: np.ndarray) -> np.ndarray:
    return np.sign(3 * scores / scores.std() + rng.logistic(size=len(scores)))


def in_raw_units(decades: int, quick: bool = False) -> tuple[jadmm.Consensus, np.ndarray]:
    """L1 logistic regression, with each column and its weight times 10^U(0, decades)."""
    rng, (m, n) = np.random.default_rng(0), (400, 600) if quick else (4000, 1500)
    features = rng.normal(size=(m, n))
    targets = _labels(rng, features @ (rng.normal(size=n) * (rng.random(n) < 0.05)))
    units = 10 ** (decades * rng.random(n))
    rows, h = (features * units, targets), jadmm.prox.L1(0.005 * units)
    return jadmm.Consensus.from_rows(LOGISTIC, rows, regularizer=h), np.zeros(n)


def raw_units(budget: Budget) -> Iterator[dict]:
    for decades in (0, 3) if budget.quick else (0, 1, 2, 3):
        given = in_raw_units(decades, budget.quick)
        _, found = once(lambda given=given: jadmm.solve(*given))
        yield {
            "workload": f"columns over {decades} decades",
            "solver": "jadmm, default tol",
            "seconds": np.median(warm(lambda given=given: jadmm.solve(*given).x, budget.repeats)),
            "steps": int(found.iterations),
            "objective": float(found.objective),
            "note": found.status.name,
        }


class Text(Regression):
    """Rows of unit length, with word frequencies ∝ 1/rank and log-normal numbers of words."""

    def __init__(self, quick: bool = False) -> None:
        rng, (m, n) = np.random.default_rng(0), (1000, 2000) if quick else (20_000, 50_000)
        lengths = np.ceil(rng.lognormal(4.1, 1, m)).astype(int)
        frequency = 1 / np.arange(1, n + 1)
        words = rng.choice(n, lengths.sum(), p=frequency / frequency.sum()).astype(np.int32)
        places = np.repeat(np.arange(m, dtype=np.int32), lengths), words
        counts = sparse.csr_array((np.ones(len(words)), places), (m, n))
        features = sparse.csr_array(counts / sparse.linalg.norm(counts, axis=1)[:, None])
        scores = features @ (rng.normal(size=n) * (rng.random(n) < 0.05))
        targets = _labels(rng, scores - np.median(scores))
        super().__init__("text", features, targets, LOGISTIC, _TEXT_WEIGHT * (20_000 / m))


def text(budget: Budget) -> Iterator[dict]:
    workload = Text(budget.quick)
    matrix = workload.features
    own = sum(a.nbytes for a in (matrix.data, matrix.indices, matrix.indptr))
    stored = sum(getattr(a, "nbytes", 0) for a in jax.tree.leaves(workload.problem()))
    yield contest(workload, "jadmm", contenders.ours, budget) | {"megabytes": stored / 1e6}
    yield contest(workload, "liblinear", contenders.liblinear, budget) | {"megabytes": own / 1e6}

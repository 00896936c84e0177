"""Block elimination, against NumPy on the whole matrix."""

import numpy as np
import pytest
from problems import close
from scipy.linalg import block_diag

from jadmm._linalg import batched
from jadmm._linalg.arrow import Arrow, Factor, Pattern

GROUPS = (3, 2), (2, 20)  # one that is bordered, and one that goes to LAPACK
rng = np.random.default_rng(0)


def rows_of(common):
    """Those of a C in which each block sees the common entries and its own."""
    own = block_diag(*(rng.normal(size=(2 * m, m)) for count, m in GROUPS for _ in range(count)))
    return np.c_[rng.normal(size=(len(own), common)), own]


def test_an_arrow_is_read_from_products_and_solved():
    C, v = rows_of(4), rng.normal(size=50)
    arrow = Arrow.of(lambda v: C.T @ (C @ v), Pattern(4, GROUPS), v, 1)
    close(arrow.matvec(v), C.T @ C @ v, 1e-10)
    close(arrow.factor().solve(v), np.linalg.solve(C.T @ C, v), 1e-9)


def test_a_singular_term_of_low_rank():
    C, A, D, v = rows_of(0), rng.normal(size=(3, 46)), np.diag([2.0, 0, 5]), rng.normal(size=46)
    pattern = Pattern(0, GROUPS)
    borders = [part.transpose(1, 2, 0) for part in pattern.split(A)[1]]
    factor = Factor.of_low_rank(Arrow.of(lambda v: C.T @ (C @ v), pattern, v, 1).blocks, borders, D)
    close(factor.solve(v), np.linalg.solve(C.T @ C + A.T @ D @ A, v), 1e-9)


@pytest.mark.parametrize("size", [3, 20])
def test_only_an_indefinite_block_has_no_root(size):
    definite = np.eye(size) + 0.1
    roots = batched.roots(np.stack([definite, np.diag(np.r_[-0.5, np.ones(size - 1)])]))
    close(roots[0].T @ roots[0], np.linalg.inv(definite), 1e-9)
    assert not np.isfinite(roots[1, -1, -1])

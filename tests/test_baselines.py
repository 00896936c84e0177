"""The comparison with a baseline notices what it must."""

import pytest

from benchmarks.harness import baseline
from benchmarks.harness.baseline import Outcome

BEFORE = Outcome("a/b", "CONVERGED", True, False, 20, 1.5)


@pytest.mark.parametrize(
    "changes, word",
    [
        ({"iterations": 39}, None),
        ({"iterations": 40}, "slower"),
        ({"solved": False}, "LOST"),
        ({"solved": False, "wrong": True}, "WRONG"),
    ],
)
def test_a_change_is_named(changes, word, tmp_path):
    baseline.write(tmp_path / "corpus.csv", [BEFORE])
    before = baseline.read(tmp_path / "corpus.csv")[BEFORE.name]
    assert before == BEFORE and baseline.change(before, BEFORE._replace(**changes)) == word

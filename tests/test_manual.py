"""The documentation is true to the code, and the code to its layout."""

import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest

import jadmm

ROOT = Path(__file__).parents[1]
PAGES = {
    p.name: p.read_text(encoding="utf-8")
    for p in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
}
EXAMPLES = {
    name: "\n".join(re.findall(r"```python\n(.*?)```", text, re.S)) for name, text in PAGES.items()
}
EXAMPLES |= {p.name: p.read_text(encoding="utf-8") for p in sorted(ROOT.glob("examples/*.py"))}
LAYERS = [
    "_numerics",
    "_core",
    "prox",
    "schedules",
    "_consensus",
    "_sharing",
    "_constrained",
    "_driver",
    "plot",
]


@pytest.mark.manual
@pytest.mark.parametrize("name", [name for name, code in EXAMPLES.items() if code])
def test_examples_run_without_a_warning(name, tmp_path):
    """Each page runs in a process of its own, with JAX's default settings."""
    command = [sys.executable, "-W", "error:jadmm:RuntimeWarning", "-c", EXAMPLES[name]]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr


def test_api_reference_is_current():
    assert PAGES["api.md"] == runpy.run_path(ROOT / "docs/make_api.py")["reference"]()


def test_pages_name_only_what_exists():
    tests = "".join(p.read_text(encoding="utf-8") for p in ROOT.glob("tests/test_*.py"))
    for name, text in PAGES.items():
        folder = ROOT if name == "README.md" else ROOT / "docs"
        assert all((folder / link).exists() for link in re.findall(r"\]\(([\w./-]+)[#)]", text)), (
            name
        )
        assert all(f"def {test}(" in tests for test in re.findall(r"`(test_\w+)`", text)), name
    assert all(f"`{name}" in PAGES["prox.md"] for name in jadmm.prox.__all__)
    assert all(status.name in PAGES["statuses.md"] for status in jadmm.Status)


def test_imports_point_down_the_layers():
    for rank, layer in enumerate(LAYERS):
        for file in [*ROOT.glob(f"jadmm/{layer}/*.py"), *ROOT.glob(f"jadmm/{layer}.py")]:
            imported = re.findall(r"from jadmm\.(\w+)", file.read_text(encoding="utf-8"))
            assert all(LAYERS.index(name) <= rank for name in imported), file


def test_nothing_is_public_by_accident():
    assert {name for name in vars(jadmm) if not name.startswith("_")} == set(jadmm.__all__)

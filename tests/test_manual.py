"""The documentation is true to the code, and the code to its layout."""

import ast
import graphlib
import re
import subprocess
import sys
from pathlib import Path

import pytest

import jadmm

ROOT = Path(__file__).parents[1]
PAGES = {
    p.name: p.read_text(encoding="utf-8")
    for p in [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/*.md"))]
}
EXAMPLES = {
    name: "\n".join(re.findall(r"```python\n(.*?)```", text, re.S)) for name, text in PAGES.items()
}
EXAMPLES |= {p.name: p.read_text(encoding="utf-8") for p in sorted(ROOT.glob("examples/*.py"))}
LAYERS = [
    "_linalg",
    "_inputs",
    "_blocks",
    "_results",
    "schedules",
    "prox",
    "_problems",
    "_solvers",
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


def test_examples_fit_the_site():
    lines = (line for name in PAGES for line in EXAMPLES[name].splitlines())
    assert [line for line in lines if len(line) > 82] == []


def test_api_reference_has_every_public_name():
    listed = set(re.findall(r"^::: jadmm\.(\w+)$", PAGES["api.md"], re.M))
    assert listed == set(jadmm.__all__)


def test_pages_name_only_what_exists():
    for name, text in PAGES.items():
        folder = ROOT if (ROOT / name).exists() else ROOT / "docs"
        assert all((folder / link).exists() for link in re.findall(r"\]\(([\w./-]+)[#)]", text)), (
            name
        )
    assert all(f"`{name}" in PAGES["prox.md"] for name in jadmm.prox.__all__)
    assert all(status.name in PAGES["statuses.md"] for status in jadmm.Status)


def test_imports_point_down_the_layers_and_form_no_circle():
    imports = {}
    for file in ROOT.glob("jadmm/**/*.py"):
        module = ".".join(file.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
        nodes = ast.walk(ast.parse(file.read_text(encoding="utf-8")))
        found = [
            n for n in nodes if isinstance(n, ast.ImportFrom) and n.module.startswith("jadmm.")
        ]
        imports[module] = [(n.module, alias.name) for n in found for alias in n.names]
    graph = {
        module: {f"{a}.{b}" if f"{a}.{b}" in imports else a for a, b in pairs}
        for module, pairs in imports.items()
        if module != "jadmm"
    }
    graphlib.TopologicalSorter(graph).prepare()  # raises on a circle
    for module, imported in graph.items():
        ranks = [LAYERS.index(name.split(".")[1]) for name in (module, *imported)]
        assert ranks[0] == max(ranks), module


def test_nothing_is_public_by_accident():
    assert {name for name in vars(jadmm) if not name.startswith("_")} == set(jadmm.__all__)


def test_notebooks_are_stored_with_their_figures_and_without_a_machines_paths():
    for file in ROOT.glob("notebooks/*.ipynb"):
        text = file.read_text(encoding="utf-8")
        assert '"image/png"' in text and len(text) < 250_000, file.name
        assert not re.search(r"site-packages|[\s\"']/(home|tmp|root|work|Users)/", text), file.name


def test_the_version_is_the_same_everywhere():
    for name in ("pyproject.toml", "CITATION.cff"):
        text = (ROOT / name).read_text(encoding="utf-8")
        assert re.search(r'^version(?: = "|: )([\d.]+)', text, re.M)[1] == jadmm.__version__

"""The released interface holds: names may be added, and arguments that have defaults.

Each file in released/ is the `outline()` of that version. A later release may only add to them.
"""

import enum
import inspect
import json
from pathlib import Path

import jax
import numpy as np
import pytest

import jadmm

pytestmark = pytest.mark.quick


def parameters(function):
    """Each as "name", "name=default" or "*name", with " (keyword)" if it is only that."""

    def text(p):
        stars = {p.VAR_POSITIONAL: "*", p.VAR_KEYWORD: "**"}.get(p.kind, "")
        default = "" if p.default is p.empty else f"={p.default!r}"
        only = {p.KEYWORD_ONLY: " (keyword)", p.POSITIONAL_ONLY: " (position)"}.get(p.kind, "")
        return stars + p.name + default + only

    return [text(p) for p in inspect.signature(function).parameters.values() if p.name != "self"]


def members(name, item):
    found, owner = {}, item if isinstance(item, type) else type(item)
    for member in dir(item):
        if not member.startswith("_"):
            is_method = inspect.isroutine(inspect.getattr_static(owner, member, None))
            found[f"{name}.{member}"] = parameters(getattr(item, member)) if is_method else "value"
    return found


def given_to_a_solver(problem):
    """What docs/extending.md offers to `Solver.step`."""
    given = {}

    class Spy(jadmm.Accelerated):
        def step(self, problem, iterate, active):
            problem.map(lambda block, row: given.update(block=block) or row, iterate.y)
            given.update(problem=problem, active=active)
            return iterate

    jax.eval_shape(lambda: jadmm.solve(problem, 0.0, Spy()))
    return {f"Solver.step({name})": value for name, value in given.items()}


def outline():
    found = {}
    for module in (jadmm, jadmm.prox, jadmm.schedules, jadmm.plot):
        for short in module.__all__:
            name, item = f"{module.__name__}.{short}", getattr(module, short)
            is_built_for_you = item in (jadmm.State, jadmm.Solution, jadmm.Status)
            found[name] = parameters(item) if callable(item) and not is_built_for_you else "value"
            if isinstance(item, enum.EnumType):
                found |= {f"{name}.{code.name}": code.value for code in item}
                found[f"{name}.message"] = "value" if next(iter(item)).message else None
            elif isinstance(item, type):
                found |= members(name, item)
    problem = jadmm.Consensus(lambda x, a: (x - a) ** 2, np.ones(1))
    solution = jax.eval_shape(lambda: jadmm.solve(problem, 0.0, jadmm.Linearized(), history=True))
    instances = {
        "jadmm.Consensus": problem,
        "jadmm.Composite": jadmm.Composite(sum),
        "jadmm.Sharing": jadmm.Sharing(sum),
        "jadmm.Block": jadmm.Block(None),
        "jadmm.Constrained": jadmm.Constrained([jadmm.Block(None)], np.ones(1)),
        "jadmm.Accelerated": jadmm.Accelerated(),
        "jadmm.Exact": jadmm.Exact(),
        "jadmm.Linearized": jadmm.Linearized(),
        "jadmm.Solution": solution,
        "jadmm.Solution.history": solution.history,
        "jadmm.Solution.certificate": solution.certificate,
        "jadmm.State": solution.state,
        **given_to_a_solver(problem),
    }
    for name, instance in instances.items():
        found |= members(name, instance)
    return found


def is_kept(released, now):
    """Whether every call that worked still means the same."""
    if not (isinstance(released, list) and isinstance(now, list)):
        return released == now
    by_position = [p for p in released if not p.endswith("(keyword)") and not p.startswith("**")]
    added = [p for p in now if p not in released]
    return (
        now[: len(by_position)] == by_position
        and set(released) <= set(now)
        and all("=" in p or p.startswith("*") for p in added)
    )


@pytest.mark.parametrize("version", ["0.1.0", "0.2.0"])
def test_the_released_interface_holds(version):
    text = (Path(__file__).parent / "released" / f"{version}.json").read_text(encoding="utf-8")
    now = outline()
    broken = {
        name: (released, now.get(name, "missing"))
        for name, released in json.loads(text).items()
        if not is_kept(released, now.get(name, "missing"))
    }
    assert not broken


@pytest.mark.parametrize(
    "now, kept",
    [
        (lambda a, b=1, new=0, *, other=0, c=2: 0, True),
        (lambda a, new=0, b=1, *, c=2: 0, False),
        (lambda a, b=1, *, c=2, new: 0, False),
        (lambda a, b=3, *, c=2: 0, False),
        (lambda a, *, b=1, c=2: 0, False),
        (lambda a, b=1: 0, False),
    ],
)
def test_only_additions_with_defaults_are_allowed(now, kept):
    assert is_kept(parameters(lambda a, b=1, *, c=2: 0), parameters(now)) == kept

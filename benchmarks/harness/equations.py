"""The size of a traced program, which sets the time that it takes to compile."""

import collections
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn


class Source(NamedTuple):
    file: str
    function: str


ELSEWHERE = Source("elsewhere", "")


def inner_jaxprs(equation: JaxprEqn) -> Iterator[Jaxpr]:
    """Every jaxpr among the parameters: a callee, a loop's test and body, or the branches."""
    pending = list(equation.params.values())
    while pending:
        value = pending.pop()
        if isinstance(value, ClosedJaxpr):
            yield value if isinstance(value, Jaxpr) else value.jaxpr
        elif isinstance(value, Jaxpr):
            yield value
        elif isinstance(value, tuple | list):
            pending.extend(value)


def walk(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    """The equations at every depth. A function's are repeated for each call site."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in inner_jaxprs(equation):
            yield from walk(inner)


def count_equations(jaxpr: Jaxpr) -> int:
    return sum(1 for _ in walk(jaxpr))


def equations_by_source(jaxpr: Jaxpr, package: Path) -> collections.Counter[Source]:
    """Charge each equation to the innermost function of the package that was on the stack."""
    tally: collections.Counter[Source] = collections.Counter()

    def visit(jaxpr: Jaxpr, caller: Source) -> None:
        for equation in jaxpr.eqns:
            source = _innermost(equation, package) or caller
            tally[source] += 1
            for inner in inner_jaxprs(equation):
                visit(inner, source)

    visit(jaxpr, ELSEWHERE)
    return tally


def _innermost(equation: JaxprEqn, package: Path) -> Source | None:
    traceback = equation.source_info.traceback
    for frame in traceback.frames if traceback else ():
        if frame.file_name.startswith(f"{package}/"):
            return Source(str(Path(frame.file_name).relative_to(package)), frame.function_name)
    return None

"""Giving a state's variables the derivatives of the answer, while they keep their own values."""

from typing import Protocol, runtime_checkable

import jax
from jax import Array

from jadmm._inputs.node import PyTree
from jadmm._results import naming
from jadmm._results.state import variable


@runtime_checkable
class Indirect(Protocol):
    """An iterate that computes some of its variables from its leaves."""

    def _carriers(self, variables: dict[str, Array]) -> list[tuple[Array, Array]]:
        """Those leaves, each with the value that it has for these variables."""


@jax.custom_jvp
def moving_as(value: Array, model: Array) -> Array:
    return value


@moving_as.defjvp
def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    return moving_as(*primals), tangents[1].reshape(primals[0].shape)


def grafted(iterate: PyTree, variables: dict[str, Array]) -> PyTree:
    """`variables` are those of `Form.variables`."""
    pairs: list[tuple[Array | None, Array]] = [
        (variable(iterate, name), variables[name]) for name in ("x0", "xs", "y")
    ]
    if naming.is_documented(iterate):
        pairs.append((iterate.x, variables["x"]))
        if "multiplier" in variables:
            pairs.append((naming.documented(iterate).get("multiplier"), variables["multiplier"]))
    if isinstance(iterate, Indirect):
        pairs += iterate._carriers(variables)
    models = {id(leaf): model for leaf, model in pairs}
    return jax.tree.map(
        lambda leaf: moving_as(leaf, models[id(leaf)]) if id(leaf) in models else leaf, iterate
    )

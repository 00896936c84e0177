"""Reading format 1 as if it were format 2.

Its names were paths through the private fields of release 0.1.0. They are data now: the left side
of the tables below never changes.
"""

import re

import jax.numpy as jnp
from jax import Array

from jadmm._driver.checkpoint.storage import About

_STATE = (
    ("iteration", "iteration"),
    ("_origin", "reference"),
    ("_clock-key", "key"),
    ("_clock-state(.*)", r"schedule\1"),
    ("_clock-waiting", "round-waiting"),
    ("_clock-rounds", "round-count"),
)
# After "_iterate-". Where two rows give one name, the later wins.
_PAPER = (
    ("x0", "x"),
    ("x", "x"),
    ("x0", "x0"),
    ("x|blocks-x", "xs"),
    ("y|blocks-y", "y"),
    ("upkeep-(.*)", r"\1"),
    ("blocks-estimate-(.*)", r"losses-\1"),
    ("blocks-extra", "solved"),
    ("blocks-extra-0", "last-point"),
    ("blocks-extra-1", "last-gradient"),
    ("cache-(.*)", r"factor-\1"),
    ("estimates-(.*)", r"costs-\1"),
    ("(coupling-.*|spectrum-.*)", r"\1"),
    ("whole_norm", "spectrum-whole"),
    ("watched-(.*)", r"dual-\1"),
)
# The rest of what the default solver carried is memory, and is rebuilt.
_DEFAULT = (
    ("search-x", "x"),
    ("search-x", "x0"),
    ("x0", "x0"),
    ("search-x", "xs"),
    ("gradients", "xs"),  # for its shape only
    ("copies", "xs"),
    ("y|gradients", "y"),
    ("outer-(multiplier|rho)", r"\1"),
)
_GRADIENTS = "_iterate-gradients"


class Migration:
    """`about` is the record in the terms of format 2, and `sources` gives each old name."""

    def __init__(self, about: About) -> None:
        outline = about["outline"]
        iterate = _DEFAULT if "_iterate-search-x" in outline else _PAPER
        rows = (*_STATE, *((f"_iterate-(?:{old})", new) for old, new in iterate))
        self.sources = {
            match.expand(new): name
            for old, new in rows
            for name in outline
            if (match := re.fullmatch(old, name))
        }
        passengers = (name for name in outline if name.startswith("_space-"))
        self.sources |= {f"passengers-{k}": name for k, name in enumerate(passengers)}
        self.about = {
            "format": 1,
            "outline": {new: outline[old] for new, old in self.sources.items()},
            "variables": [["xs", None, shape] for shape in about["variables"]],
            "memory": None,
        }

    def converted(self, arrays: dict[str, Array]) -> dict[str, Array]:
        """The default for consensus held −y, and xs only if blocks could sit out."""
        if self.sources["y"] == _GRADIENTS:
            arrays = arrays | {"y": -arrays["y"]}
        if self.sources["xs"] == _GRADIENTS:
            arrays = arrays | {"xs": jnp.broadcast_to(arrays["x"][..., None, :], arrays["y"].shape)}
        return arrays

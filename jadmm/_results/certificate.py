"""Which theorem covers a run, or why none does."""

from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jax import Array

from jadmm._inputs.node import Node, is_traced

VERIFIED = "The residual is verified at x."  # a remark that begins so is the whole verdict
UNCOVERED = f"{VERIFIED} The paper's theorems do not cover this algorithm."


class Certificate(Node):
    """What the theory says about a run. Print it for the verdict in words.

    Attributes:
        theorem: the result whose conditions were checked, or None if there is none to try.
        conditions: each condition in words, and whether it is met.
        estimated: whether the conditions rest on estimated constants, so that they prove nothing.
    """

    _static = ("theorem", "estimated", "_remark")

    def __init__(
        self,
        theorem: str | None,
        conditions: Mapping[str, object],
        estimated: bool,
        remark: str = "",
    ) -> None:
        self.theorem, self.estimated, self._remark = theorem, estimated, remark
        self.conditions = {text: jnp.all(jnp.asarray(met)) for text, met in conditions.items()}

    @property
    def applies(self) -> Array:
        """Whether there is a theorem and every condition of it that can be checked is met."""
        verdict = jnp.asarray(self.theorem is not None)
        for met in self.conditions.values():
            verdict &= met
        return verdict

    def __repr__(self) -> str:
        if is_traced(self):
            return f"Certificate({self.theorem}, traced)"
        unmet = "; ".join(text for text, met in self.conditions.items() if not np.all(met))
        source = "L is an estimate, so this is no proof" if self.estimated else "L was given"
        if self._remark.startswith(VERIFIED):
            return self._remark + (f" Not met: {unmet}." if unmet else "")
        if self.theorem is None:
            verdict = "No guarantee applies." + (f" Not met: {unmet}." if unmet else "")
        elif unmet:
            verdict = f"{self.theorem} does not apply. Not met: {unmet}."
        else:
            verdict = f"{self.theorem} applies if the objective is bounded below ({source})."
        return f"{verdict} {self._remark}".strip()

"""A problem as min f(v) + h(v) subject to r(v) = 0: what derivatives and the proofs of
infeasibility and unboundedness need of any family.
"""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from jadmm._inputs.regularizer import Regularizer
from jadmm._linalg.vectors import dot


class Lifted(NamedTuple):
    smooth: Callable[[Array], Array]
    residual: Callable[[Array], Array] | None  # None without constraints
    regularizer: Regularizer
    linear: Callable[[Array], Array] | None = None  # r less its constant; 0 in nonlinear rows
    is_curved: bool = True  # f is not known to be linear

    def saddle(self, v: Array, multiplier: Array | None) -> Array:
        """The answer and its multiplier are a stationary point of this plus h."""
        if self.residual is None or multiplier is None:
            return self.smooth(v)
        return self.smooth(v) + dot(multiplier, self.residual(v))

    def objective(self, v: Array) -> Array:
        return self.smooth(v) + self.regularizer.value(v)

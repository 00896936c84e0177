"""Options for XLA that shorten the compilation of a small problem on a CPU.

A solve is some hundreds of small kernels. XLA's older code generator compiles them in about two
thirds of the time, and on small arrays they run as fast, scatters apart. The options hold for our
own program only, and only where JAX takes them: outside any trace, and if this XLA knows them.
"""

import functools
import os
from collections.abc import Sequence

import jax
from jax.extend import core

from jadmm._inputs.tracing.inspection import entries, equations

_QUICK: dict[str, str | bool] = {"xla_cpu_use_fusion_emitters": False}
_LARGEST_ARRAY = 2**18  # entries; on larger ones its kernels are up to a fifth slower
_LARGEST_SCATTER = 64  # indices


def may_take_options(leaves: Sequence[object]) -> bool:
    """Inside the user's `jax.jit` even an operation on constants is traced."""
    if not _are_known() or any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
        return False
    return not isinstance(_zero(), jax.core.Tracer)


@jax.jit
def _zero() -> jax.Array:
    return jax.numpy.zeros(())


def options_for(jaxpr: core.Jaxpr) -> dict[str, str | bool]:
    # A sparse product becomes a scatter only when it is lowered.
    scatters = (e for e in equations(jaxpr) if e.primitive.name.startswith(("scatter", "bcoo")))
    few = all(entries(eqn.invars[1]) <= _LARGEST_SCATTER for eqn in scatters)
    small = all(entries(v) <= _LARGEST_ARRAY for v in jaxpr.invars)
    return _QUICK if few and small else {}


@functools.cache
def _are_known() -> bool:
    if jax.default_backend() != "cpu" or any(n in os.environ.get("XLA_FLAGS", "") for n in _QUICK):
        return False
    try:
        jax.jit(lambda: ()).lower().compile(_QUICK)
    except jax.errors.JaxRuntimeError:
        return False
    return True

"""The progress bar."""

import warnings
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jax import Array

from jadmm._driver.loop import Run
from jadmm._results.status import RUNNING

if TYPE_CHECKING:
    from tqdm import tqdm


class Bar:
    """Opens at the first update and closes at the last, so one compiled solve can reuse it."""

    def __init__(self) -> None:
        self._bar: tqdm | None = None

    def update(self, done: Array, total: Array, residual: Array, running: Array) -> None:
        bar = self._bar = _open(int(total)) if self._bar is None else self._bar
        bar.set_postfix_str(f"residual {float(residual):.1e}", refresh=False)
        bar.update(max(0, int(done) - bar.n))  # tqdm limits how often it draws
        if not running:
            bar.total = bar.n
            self.close()

    def show_compiling(self, total: Array) -> None:
        """Until the next update."""
        self._bar = _open(int(total)) if self._bar is None else self._bar
        self._bar.set_postfix_str("compiling")

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
        self._bar = None

    def update_from_trace(self, *readings: Array) -> None:
        jax.debug.callback(self.update, *_slowest(*readings))


def _open(total: int) -> "tqdm":
    with warnings.catch_warnings():  # a notebook without widgets gets a text bar, which is fine
        warnings.filterwarnings("ignore", "IProgress not found")
        from tqdm.auto import tqdm
    return tqdm(total=total, desc="jadmm")


def readings(run: Run, estimate: Array) -> tuple[Array, Array, Array, Array]:
    running = run.verdict.status == RUNNING
    residual = jnp.where(running & ~jnp.isnan(estimate), estimate, run.verdict.residual)
    return run.state.iteration - run.first, run.last - run.first, residual, running


@jax.custom_batching.custom_vmap
def _slowest(*readings: Array) -> tuple[Array, ...]:
    return readings


@_slowest.def_vmap
def _(_size: int, _batched: list[bool], *readings: Array) -> tuple[tuple, tuple]:
    """A batch shows one bar, for the member that is furthest from done."""
    return _slowest(*map(jnp.max, readings)), (False,) * len(readings)

"""Reading a schedule that runs the user's code, as `Reader` does for a problem's functions."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jadmm._inputs.node import PyTree, is_builtin
from jadmm._inputs.tracing.reader import Reader
from jadmm.schedules import Random, Schedule

_ITERATION = jax.ShapeDtypeStruct((), jnp.int32)


def read_schedule(
    schedule: Schedule | None, read: Reader, count: int, key: Array | None
) -> Schedule | None:
    if schedule is None or is_builtin(schedule):
        return schedule
    if type(schedule) is Random and schedule._rule is not None:
        return schedule._replace(_rule=read.function(schedule._rule, _ITERATION))
    return _Schedule(schedule, read, count, key)


class _Schedule(Schedule):
    _static = ("random", "kind")

    def __init__(self, schedule: Schedule, read: Reader, count: int, key: Array | None) -> None:
        self.random, self.kind = bool(schedule.random), type(schedule).__name__
        self._init = read.function(lambda s: s.init(count), args=(schedule,))
        self._wait = read.function(lambda s: s.longest_wait(count), args=(schedule,))
        self._draw = read.function(
            lambda state, key, iteration, s: s.draw(state, key, iteration, count),
            self._init.example_result(),
            key if self.random else None,
            _ITERATION,
            args=(schedule,),
        )

    def init(self, num_blocks: int) -> PyTree:
        return self._init()

    def draw(self, state: PyTree, key: Array, iteration: Array, num_blocks: int) -> tuple:
        return self._draw(state, key, iteration)

    def longest_wait(self, num_blocks: int) -> ArrayLike | None:
        return self._wait()

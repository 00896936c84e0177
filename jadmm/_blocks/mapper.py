"""The one place that decides how a function of one block runs over all of them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jadmm._inputs.arguments import automatically_sharded
from jadmm._inputs.node import Function, Node, PyTree, is_traced
from jadmm._linalg import cost
from jadmm._linalg.vectors import WORKSPACE

T = TypeVar("T")

AXIS = "blocks"
_COPIES = 16  # of x, which a run holds anyway; chunks that save less only add passes
_MOST_BATCHES = 32  # so a partly filled last batch wastes about 3% of a full pass
# On a CPU, a gathered batch of up to this many entries is still in the cache when it is read.
_CACHED_BATCH = 2**17


@dataclass(frozen=True)
class Execution:
    """How a run is carried out; none of it changes the mathematics."""

    mesh: Mesh | None = None
    precision: str | None = "highest"
    unrolled: bool = False  # use only loops that reverse-mode autodiff can pass through
    fixed_problem: bool = False  # the problem cannot change between iterations
    room: int = 0  # the order of the largest dense matrix that may be formed unasked
    stage: int = 0  # 1 once L-BFGS has handed over to Newton steps

    @property
    def sharding(self) -> NamedSharding | None:
        """That of an axis of blocks."""
        return None if self.mesh is None else NamedSharding(self.mesh, PartitionSpec(AXIS))


class Stack(Node):
    """The data of `count` blocks of one shape. Rows past `count` only fill up a mesh."""

    _static = ("count",)

    def __init__(self, data: PyTree, count: int, members: Array | None = None) -> None:
        self.data, self.count = data, count
        self.members = members  # which of the problem's blocks these are; None for all

    def example(self) -> PyTree:
        return jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[1:], a.dtype), self.data)

    def share(self, per_block: T) -> T:
        """This stack's rows of arrays that cover every block."""
        return per_block if self.members is None else rows_at(per_block, self.members)

    def place(self, mesh: Mesh) -> "Stack":
        sharding = NamedSharding(mesh, PartitionSpec(AXIS))

        def put(leaf: Array) -> Array:
            leaf = jax.device_put(_fill(leaf, _filled(self.count, mesh)), sharding)
            return lax.with_sharding_constraint(leaf, sharding) if is_traced(leaf) else leaf

        return self._replace(data=jax.tree.map(put, self.data))


@dataclass(frozen=True)
class Mapper:
    """Runs functions over one stack. `read` and `written` are one block's cost, in entries."""

    stack: Stack
    execution: Execution
    read: int
    written: int
    variables: int = 0  # that a block has of its own

    def map(self, fn: Function, *inputs: PyTree) -> PyTree:
        """`fn(data[k], *inputs[k])` for every block, stacked."""
        return self._on_devices(lambda *local: self._every(fn, local), inputs)

    def total(self, fn: Callable[[PyTree, Array], Array]) -> Array:
        """The sum of `fn(data, real)`, which gets all blocks of a device, and which are real."""
        real = jnp.ones(self.stack.count, bool)
        return self._on_devices(lambda *local: fn(*local)[None], (real,)).sum(axis=0)

    def update(self, fn: Function, state: T, active: Array | None, *inputs: PyTree) -> T:
        """`state` with each active block's row replaced by `fn(data[k], state[k], *inputs[k])`."""
        if active is None:
            return self.map(fn, state, *inputs)
        active = _fill(active, _filled(len(active), self.execution.mesh), "constant")

        def local(data: PyTree, active: Array, state: T, *inputs: PyTree) -> T:
            return self._some(fn, data, active, state, inputs)

        return self._on_devices(local, (active, state, *inputs))

    def accumulate(
        self, fn: Function, state: T, active: Array, places: Array | None = None
    ) -> tuple[T, PyTree]:
        """`fn(data[k], state[k])` gives a new row and a term. Returns the state and the terms' sum.

        Only active blocks are evaluated. `places` are the blocks' rows, if `state` has others too.
        """
        mesh = self.execution.mesh
        if mesh is None and not self.execution.unrolled:
            return self._gathered(fn, self.stack.data, active, state, places)

        def local(data: PyTree, active: Array, state: T) -> tuple[T, PyTree]:
            if self.execution.unrolled:
                new, terms = self._every(fn, (data, state))
                state = jax.tree.map(lambda a, b: jnp.where(active, a.T, b.T).T, new, state)
                total = _masked_sum(terms, active)
            else:
                state, total = self._gathered(fn, data, active, state, None)
            return state, jax.tree.map(lambda a: a[None], total)

        active = _fill(active, _filled(len(active), mesh), "constant")
        own = state if places is None else rows_at(state, places)
        own, totals = self._on_devices(local, (active, own))
        state = own if places is None else _with_rows(state, places, own)
        return state, jax.tree.map(lambda a: a.sum(axis=0), totals)

    def _on_devices(self, local: Function, inputs: Sequence[PyTree]) -> PyTree:
        mesh, count = self.execution.mesh, self.stack.count
        if mesh is None:
            return local(self.stack.data, *inputs)
        inputs = jax.tree.map(lambda a: _fill(a, _filled(count, mesh), "constant"), inputs)
        spec = PartitionSpec(AXIS)
        spread = jax.shard_map(local, mesh=mesh, in_specs=spec, out_specs=spec, check_vma=False)
        return jax.tree.map(lambda a: a[:count], spread(self.stack.data, *inputs))

    @property
    def _widest(self) -> int:
        room = max(WORKSPACE, _COPIES * self.variables * self.stack.count)
        return max(1, room // max(1, self.written))

    def _every(self, fn: Function, operands: Sequence[PyTree]) -> PyTree:
        count = len(jax.tree.leaves(operands)[0])
        if count <= self._widest:
            return jax.vmap(fn)(*operands)
        chunks = -(-count // self._widest)
        width = -(-count // chunks)

        @jax.checkpoint
        def run(first: Array) -> PyTree:
            chunk = jax.tree.map(lambda a: lax.dynamic_slice_in_dim(a, first, width), operands)
            return jax.vmap(fn)(*chunk)

        def join(a: Array) -> Array:
            # The last chunk ends at the last block, so it repeats a few of the one before.
            whole = a[:-1].reshape((chunks - 1) * width, *a.shape[2:])
            return jnp.concatenate([whole, a[-1, chunks * width - count :]])

        firsts = np.minimum(np.arange(chunks, dtype=np.int32) * width, count - width)
        return jax.tree.map(join, lax.map(run, firsts))

    def _batch_width(self, count: int) -> int:
        entries = self.read + self.written
        # A smaller batch would cost less than the trip of the loop that skips it.
        smallest = cost.device().trip // entries
        width = min(max(-(-count // _MOST_BATCHES), smallest), self._widest)
        if jax.default_backend() == "cpu":
            width = min(width, max(1, _CACHED_BATCH // entries))
        return min(width, count)

    def _some(self, fn: Function, data: PyTree, active: Array, state: T, inputs: tuple) -> T:
        count, width = len(active), self._batch_width(len(active))
        if width >= count or self.execution.unrolled:
            new = self._every(fn, (data, state, *inputs))
            return jax.tree.map(lambda a, b: jnp.where(active, a.T, b.T).T, new, state)
        # Past the active blocks the queue points out of range: read clipped, never written.
        (queue,) = jnp.nonzero(active, size=count + width, fill_value=count)

        def batch(number: Array, state: T) -> T:
            rows = lax.dynamic_slice_in_dim(queue, number * width, width)
            new = jax.vmap(fn)(*rows_at((data, state, *inputs), rows))
            return _with_rows(state, rows, new)

        return lax.fori_loop(0, -(-jnp.count_nonzero(active) // width), batch, state)

    def _gathered(
        self, fn: Function, data: PyTree, active: Array, state: T, places: Array | None
    ) -> tuple[T, PyTree]:
        count, width = len(active), self._batch_width(len(active))
        (queue,) = jnp.nonzero(active, size=count + 2 * width, fill_value=count)
        fn = jax.jit(jax.vmap(fn))  # traced once, for its shapes and for the loop

        def members(number: Array | int) -> tuple[Array, Array, Array]:
            rows = lax.dynamic_slice_in_dim(queue, number * width, width)
            real = rows < count
            rows = jnp.where(real, rows, rows[0])  # the last batch is filled with an active block
            return rows, rows if places is None else rows_at(places, rows), real

        # Each batch's rows are read one trip ahead. Otherwise XLA fuses the read into whatever
        # needs it, and then copies the whole state to keep that safe from the write.
        def batch(number: Array, carry: tuple[T, T, PyTree]) -> tuple[T, T, PyTree]:
            (state, old, total), (rows, held, real) = carry, members(number)
            new, terms = fn(rows_at(data, rows), old)
            state = _with_rows(state, jnp.where(real, held, jnp.iinfo(jnp.int32).max), new)
            total = jax.tree.map(jnp.add, total, _masked_sum(terms, real))
            return state, rows_at(state, members(number + 1)[1]), total

        rows, held, _ = members(0)
        _, terms = jax.eval_shape(fn, rows_at(data, rows), old := rows_at(state, held))
        zero = jax.tree.map(lambda a: jnp.zeros(a.shape[1:], a.dtype), terms)
        trips = -(-jnp.count_nonzero(active) // width)
        state, _, total = lax.fori_loop(0, trips, batch, (state, old, zero))
        return state, total


def moved(tree: T, mesh: Mesh | None) -> T:
    """`jax.jit` wants all arrays on the same devices, and ours want no sharding in their type."""

    def move(leaf: object) -> object:
        if not isinstance(leaf, jax.Array):
            return leaf
        leaf = automatically_sharded(leaf)
        if mesh is None:
            return leaf
        if is_traced(leaf):
            typed = jax.typeof(leaf).sharding.mesh
            fits = typed.empty or typed == mesh.abstract_mesh
        else:
            fits = not leaf.committed or (
                isinstance(leaf.sharding, NamedSharding) and leaf.sharding.mesh == mesh
            )
        return leaf if fits else jax.device_put(leaf, NamedSharding(mesh, PartitionSpec()))

    return jax.tree.map(move, tree)


def merge(stacks: Sequence[Stack], results: Sequence[T]) -> T:
    """One row per block, in the problem's order, from one result per stack."""
    if stacks[0].members is None:
        return results[0]
    order = jnp.argsort(jnp.concatenate([jnp.asarray(stack.members) for stack in stacks]))
    return jax.tree.map(lambda *parts: jnp.concatenate(parts)[order], *results)


def rows_at(tree: T, rows: Array) -> T:
    return jax.tree.map(lambda a: jnp.take(a, rows, axis=0, mode="clip"), tree)


def _with_rows(tree: T, rows: Array, new: T) -> T:
    return jax.tree.map(lambda a, b: a.at[rows].set(b, mode="drop"), tree, new)


def _masked_sum(terms: T, mask: Array) -> T:
    return jax.tree.map(lambda a: jnp.where(mask, a.T, 0).T.sum(axis=0), terms)


def _filled(count: int, mesh: Mesh | None) -> int:
    return count if mesh is None else -(-count // mesh.size) * mesh.size


def _fill(array: Array, count: int, mode: str = "edge") -> Array:
    missing = count - len(array)
    if missing <= 0:
        return array
    return jnp.pad(array, [(0, missing)] + [(0, 0)] * (array.ndim - 1), mode=mode)

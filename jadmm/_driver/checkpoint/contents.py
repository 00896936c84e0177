"""Format 2: a `State` as arrays under documented names, and the record that says what fits it."""

import hashlib
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

import jadmm
from jadmm._driver.checkpoint.storage import About
from jadmm._inputs.node import PyTree, is_array
from jadmm._problems.split_space import SplitSpace
from jadmm._results import naming
from jadmm._results.state import Kept, State, shown

T = TypeVar("T")
FORMAT = 2
_MEMORY = "memory-"


def arrays_of(state: State) -> dict[str, Array]:
    arrays = naming.named(state, _names)
    if naming.is_documented(state._iterate):
        arrays |= shown(state._iterate)
    return arrays


def about(state: State, arrays: dict[str, Array]) -> About:
    return {
        "format": FORMAT,
        "outline": {name: _outline(a) for name, a in arrays.items()},
        "variables": _variables(state),
        "order": _order(state),
        "memory": _signature(state),
    }


def wanted(saved: About, like: State) -> dict[str, Array]:
    """An example of each array to be read. A checkpoint that does not fit `like` is refused."""
    if saved["format"] > FORMAT:
        raise ValueError(
            f"the checkpoint has format {saved['format']}, and this jadmm reads up to {FORMAT}: "
            "upgrade jadmm"
        )
    _require_same_variables(saved, like)
    outline, arrays = saved["outline"], arrays_of(like)
    if saved["memory"] != _signature(like):
        outline, arrays = _without_memory(outline), _without_memory(arrays)
    if "failed" not in outline:  # saved before version 0.3.0
        del arrays["failed"]
    # One size for all variables, and so one for each run of a batch.
    scalar = jnp.asarray(like.iteration, arrays["reference"].dtype)
    if outline.get("reference") == _outline(scalar):
        arrays["reference"] = scalar
    expected = {name: _outline(a) for name, a in arrays.items()}
    for name in (*expected, *outline):
        if outline.get(name) != expected.get(name):
            raise ValueError(
                "the checkpoint is of another problem shape, dtype, solver or schedule than like: "
                f"{name} is {outline.get(name, 'absent')} there "
                f"and {expected.get(name, 'absent')} in like"
            )
    return arrays


def state_of(arrays: dict[str, Array], like: State) -> State:
    """`like` with these arrays. Without the solver's memory, the next solve or step rebuilds it."""
    arrays = {"failed": jnp.zeros_like(like._failed)} | arrays
    if not arrays.keys() >= naming.named(like, _names).keys():
        like = like._replace(_iterate=Kept.of(like._iterate))
    reference = _spread(arrays["reference"], like._origin)
    return naming.filled(like, _names, arrays | {"reference": reference})


def _names(state: State) -> dict[str, PyTree]:
    iterate, clock = state._iterate, state._clock
    names = {
        "iteration": state.iteration,
        "reference": state._origin,
        "failed": state._failed,
        "passengers": jax.tree.leaves(state._space),
    }
    if clock is not None:
        names["key"], names["schedule"] = clock.key, clock.state
        names["round"] = {"waiting": clock.waiting, "count": clock.rounds}
    if not naming.is_documented(iterate):
        return names | {"iterate": iterate}
    return names | naming.documented(iterate) | {"memory": naming.undocumented(iterate)}


def _without_memory(entries: dict[str, T]) -> dict[str, T]:
    return {name: entry for name, entry in entries.items() if not name.startswith(_MEMORY)}


def _outline(array: Array) -> str:
    return f"{array.dtype}{list(array.shape)}"


def _signature(state: State) -> str:
    """Equal only where memory means the same: in one release, and with every leaf alike."""
    leaves = [(path, _outline(a)) for path, a in naming.by_path(state._iterate).items()]
    return hashlib.sha256(repr((jadmm.__version__, leaves)).encode()).hexdigest()


def _variables(state: State) -> list[list]:
    """The path, dtype and shape of each array of x0, xs and y, in the order of the flat ones."""
    found: list[list] = []

    def note(state: State) -> None:  # x0 may hold strings, which a trace cannot return
        leaves = naming.by_path({"x0": state.x0, "xs": state.xs, "y": state.y})
        found.extend([p, str(a.dtype), list(a.shape)] for p, a in leaves.items() if is_array(a))

    jax.eval_shape(note, state)
    return found


def _order(state: State) -> list[int] | None:
    """The blocks as they lie in the flat x, if grouping those of a kind has moved any."""
    groups = state._space.groups if isinstance(state._space, SplitSpace) else None
    order = [block for group in groups or () for block in group]
    return None if order == sorted(order) else order


def _require_same_variables(saved: About, like: State) -> None:
    def shapes(variables: list[list]) -> list[list[int]]:
        return [shape for path, _, shape in variables if path.split("-")[0] == "xs"]

    theirs, ours = saved["variables"], _variables(like)
    if shapes(theirs) != shapes(ours):
        raise ValueError(
            f"the checkpoint is of another problem shape: its xs has shapes {shapes(theirs)}, "
            f"but that of like has {shapes(ours)}"
        )
    if saved["format"] == 1:  # it recorded no more than that
        return
    for there, here in zip([*theirs, ["nothing"]], [*ours, ["nothing"]], strict=False):
        if there != here:
            raise ValueError(
                "the checkpoint has other variables than like, by name, dtype or shape: "
                f"it has {' '.join(map(str, there))} where like has {' '.join(map(str, here))}"
            )
    if saved["order"] != _order(like):
        raise ValueError(
            "the checkpoint is of another problem shape: other blocks than in like "
            "share their functions and shapes"
        )


def _spread(reference: Array, like: Array) -> Array:
    """The norm of the start as a size for each variable, if `like` holds those."""
    if reference.shape == like.shape:
        return reference
    sizes = jnp.expand_dims(jnp.minimum(reference, 1), range(reference.ndim, like.ndim))
    return jnp.zeros_like(like) + sizes

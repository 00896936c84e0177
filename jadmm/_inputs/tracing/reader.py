"""Reading the user's functions and operators as they are now, at the start of each call.

A problem's `_read` hands each of them to a `Reader` with examples of its arguments, and keeps what
comes back in its place. Nothing that is compiled ever calls the user's Python.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field

import jax
import numpy as np
from jax import Array

from jadmm._inputs import modes
from jadmm._inputs.arguments import real_scalar
from jadmm._inputs.layout import Layout
from jadmm._inputs.node import Function, Node, PyTree, Static, freeze, is_builtin
from jadmm._inputs.regularizer import FLAGS, Operator, all_are, operator_or_none
from jadmm._inputs.tracing.inspection import primitives
from jadmm._inputs.tracing.program import Program, outline, trace
from jadmm._inputs.tracing.purity import snapshot
from jadmm._inputs.tracing.remembered import remembered


@dataclass(frozen=True)
class Reader:
    dtype: np.dtype
    promotion: tuple  # the user's rules, which hold inside their functions
    _maps: dict[Hashable, Program] = field(default_factory=dict, compare=False)

    def scalar(self) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct((), self.dtype)

    def typed(self, tree: PyTree) -> PyTree:
        """A Python float would enter as float64 and drag a float32 run up with it."""
        return jax.tree.map(lambda v: self.dtype.type(v) if type(v) is float else v, tree)

    def function(
        self, fn: Function, *examples: PyTree, args: tuple = (), smooth: bool = False
    ) -> Program:
        """`fn(*inputs, *args)` as a function of inputs shaped like `examples`."""

        def call(args: tuple, *inputs: PyTree) -> PyTree:
            with modes.promotion(*self.promotion):
                return fn(*inputs, *args)

        return trace(call, *examples, given=self.typed(args), smooth=smooth)

    def map(self, fn: Function, *examples: PyTree) -> Program:
        """A linear `function`. Its shapes are needed before the rest is read, so it is kept."""
        leaves, tree = jax.tree.flatten(freeze(examples))
        key = Static(fn), Static(tree), *map(outline, leaves)
        if key not in self._maps:
            self._maps[key] = self._unless_known(fn, lambda: self.function(fn, *examples), examples)
        return self._maps[key]

    def _unless_known(
        self,
        source: Function,
        read: Callable[[], Program],
        examples: tuple,
        args: tuple = (),
        smooth: bool = False,
    ) -> Program:
        if (known := snapshot(source)) is None:
            return read()
        return remembered(
            (known, smooth, self.dtype, self.promotion), read, examples, self.typed(args)
        )

    def loss(
        self,
        fn: Function,
        name: str,
        *examples: PyTree,
        args: tuple = (),
        source: Function | None = None,
    ) -> Program:
        """A `function` that returns a real scalar, and is smooth in its first input.

        If `fn` only hands its inputs to the user's function, that is the `source`.
        """

        def checked(*inputs: PyTree) -> Array:
            return real_scalar(fn(*inputs), name, self.dtype)

        def read() -> Program:
            return self.function(checked, *examples, args=args, smooth=True)

        return self._unless_known(source or fn, read, examples, args, smooth=True)

    def operator(self, operator: Operator | None, layout: Layout) -> Operator | None:
        if is_builtin(operator):
            return operator
        return self.rule(lambda _, operator: operator, layout, None, args=(operator,))(None)

    def rule(self, make: Function, layout: Layout, data: PyTree, args: tuple = ()) -> Function:
        """`make(data, *args)`, which returns an operator or None, as a function of the data."""
        args, found = self.typed(args), {}

        def builtin(args: tuple, data: PyTree) -> Operator | None:
            operator = operator_or_none(make(data, *args))
            if is_builtin(operator):
                return self.typed(operator)
            found.update({name: all_are(name, operator) for name in FLAGS})
            return None

        def value(args: tuple, data: PyTree, x: PyTree) -> Array:
            return real_scalar(make(data, *args).value(x), "regularizer.value", self.dtype)

        def prox(args: tuple, data: PyTree, v: PyTree, step: PyTree) -> PyTree:
            return make(data, *args).prox(v, step)

        program = trace(builtin, data, given=args)
        if not found:
            return program
        x = layout.example_variables()
        per_entry = (found["separable"] or found["_entry_steps"]) and layout.is_real
        steps = [self.scalar(), x] if per_entry else [self.scalar()]
        proxes = [trace(prox, data, x, step, given=args) for step in steps]
        # Autodiff of a separable prox is cheap, if it can pass through at all.
        opaque = primitives(proxes[-1].code.jaxpr) & {
            "pure_callback",
            "io_callback",
            "custom_vjp_call",
        }
        found["_differentiable"] = not opaque and (found["_differentiable"] or found["separable"])
        return _Operator(trace(value, data, x, given=args), proxes, found)


def shapes_of(fn: Function, read: Reader | None, *examples: PyTree) -> PyTree:
    """Those of a linear map's result. Without a reader, it must have been read."""
    program = fn if read is None else read.map(fn, *examples)
    assert isinstance(program, Program)
    return program.example_result()


class _Operator(Node):
    """An operator that runs the user's code. Calling it gives that of one block's data."""

    _static = FLAGS

    def __init__(self, value: Program, proxes: list[Program], flags: dict[str, bool]) -> None:
        self._value, self._proxes, self._data = value, proxes, None
        vars(self).update(flags)

    def __call__(self, data: PyTree) -> "_Operator":
        return self._replace(_data=data)

    def value(self, x: PyTree) -> Array:
        return self._value(self._data, x)

    def prox(self, v: PyTree, step: PyTree) -> PyTree:
        per_entry = [np.ndim(leaf) for leaf in jax.tree.leaves(step)] != [0]
        return self._proxes[per_entry](self._data, v, step)

"""Tracing the user's functions and operators, at the start of each call of `solve` or `step`.

A problem's `_read` hands each of them to a `Reader` with examples of its arguments, and keeps the
resulting `Program` in its place. So the solvers never call the user's Python, and each call sees
the present values of whatever the functions read.
"""

from collections.abc import Hashable
from dataclasses import dataclass, field

import jax
import numpy as np
from jax import Array

from jadmm._inputs import modes
from jadmm._inputs.arguments import real_scalar, unwrapped
from jadmm._inputs.layout import Layout
from jadmm._inputs.node import Function, Node, PyTree, Static, freeze, is_builtin
from jadmm._inputs.regularizer import FLAGS, Operator, all_are, operator_or_none
from jadmm._inputs.sparse import narrowed
from jadmm._inputs.tracing.jaxprs import primitives
from jadmm._inputs.tracing.program import Program, outline, trace


@dataclass(frozen=True)
class Reader:
    """Traces the functions of one call."""

    dtype: np.dtype  # of the iterations
    promotion: tuple  # the user's rank and dtype promotion, which hold inside their functions
    _maps: dict[Hashable, Program] = field(default_factory=dict, compare=False)

    def scalar(self) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct((), self.dtype)

    def typed(self, tree: PyTree) -> PyTree:
        """Cast Python floats to `dtype`, or they would promote a float32 run to float64."""
        return jax.tree.map(
            lambda v: self.dtype.type(v) if type(v) is float else unwrapped(v), tree
        )

    def function(
        self, fn: Function, *examples: PyTree, args: tuple = (), smooth: bool = False
    ) -> Program:
        """`fn(*inputs, *args)` as a function of inputs shaped like `examples`."""

        def call(args: tuple, *inputs: PyTree) -> PyTree:
            with modes.promotion(*self.promotion):
                return fn(*narrowed((*inputs, *args), self.dtype))

        return trace(call, *examples, given=self.typed(args), smooth=smooth)

    def map(self, fn: Function, *examples: PyTree) -> Program:
        """`function` for a linear map. It is asked for twice, first for its shapes, so is kept."""
        leaves, tree = jax.tree.flatten(freeze(examples))
        key = Static(fn), Static(tree), *map(outline, leaves)
        if key not in self._maps:
            self._maps[key] = self.function(fn, *examples)
        return self._maps[key]

    def loss(self, fn: Function, name: str, *examples: PyTree, args: tuple = ()) -> Program:
        """A `function` that returns a real scalar, and is smooth in its first input."""

        def checked(*inputs: PyTree) -> Array:
            return real_scalar(fn(*inputs), name, self.dtype)

        return self.function(checked, *examples, args=args, smooth=True)

    def operator(self, operator: Operator | None, layout: Layout) -> Operator | None:
        """The operator, with `value` and `prox` traced if they run any of the user's code."""
        if is_builtin(operator):
            return operator
        return self.rule(lambda _, operator: operator, layout, None, args=(operator,))(None)

    def rule(self, make: Function, layout: Layout, data: PyTree, args: tuple = ()) -> Function:
        """Trace `make(data, *args)`, which returns an operator or None, to a function of data.

        One of jadmm's own operators is a pytree, which a program can return. For any other, `value`
        and `prox` are traced as functions of the data, and its flags are copied.
        """
        args, flags = self.typed(args), {}

        def builtin(args: tuple, data: PyTree) -> Operator | None:
            operator = operator_or_none(make(data, *args))
            if is_builtin(operator):
                return self.typed(operator)
            flags.update({name: all_are(name, operator) for name in FLAGS})
            return None

        def value(args: tuple, data: PyTree, x: PyTree) -> Array:
            return real_scalar(make(data, *args).value(x), "regularizer.value", self.dtype)

        def prox(args: tuple, data: PyTree, v: PyTree, step: PyTree) -> PyTree:
            return make(data, *args).prox(v, step)

        program = trace(builtin, data, given=args)
        if not flags:
            return program
        x = layout.example_variables()
        per_entry = (flags["separable"] or flags["_entry_steps"]) and layout.is_real
        steps = [self.scalar(), x] if per_entry else [self.scalar()]
        proxes = [trace(prox, data, x, step, given=args) for step in steps]
        # Autodiff of a separable prox is cheap, if it can pass through at all.
        opaque = primitives(proxes[-1].code.jaxpr) & {
            "pure_callback",
            "io_callback",
            "custom_vjp_call",
        }
        flags["_differentiable"] = not opaque and (flags["_differentiable"] or flags["separable"])
        return _Operator(trace(value, data, x, given=args), proxes, flags)


def shapes_of(fn: Function, read: Reader | None, *examples: PyTree) -> PyTree:
    """The shapes of a linear map's result. If `read` is None, `fn` must be a `Program`."""
    program = fn if read is None else read.map(fn, *examples)
    assert isinstance(program, Program)
    return program.example_result()


class _Operator(Node):
    """A user's operator, traced. Calling it with a block's data gives that block's operator."""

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

"""Moving a traced function to the device mesh on which it is about to run.

A jaxpr records a mesh in the type of every array and in the context of every equation. For a
user's function that is no mesh, or the mesh of an array that it closes over. Inside jadmm's
`shard_map` it must be jadmm's, so the jaxpr is copied with every array replicated on that mesh.
"""

from collections.abc import Sequence

import jax
import numpy as np
from jax import Array
from jax.custom_derivatives import CustomVJPPrimal, SymbolicZero
from jax.extend import core
from jax.sharding import NamedSharding, PartitionSpec
from jax.tree_util import Partial

from jadmm._inputs.node import Function, PyTree
from jadmm._inputs.tracing import jaxprs


def on_current_mesh(jaxpr: core.Jaxpr) -> core.Jaxpr:
    if jax.sharding.get_abstract_mesh().empty and not any(_has_mesh(v.aval) for v in jaxpr.invars):
        return jaxpr
    return _Mover().jaxpr(jaxpr)


def _has_mesh(aval: object) -> bool:
    return isinstance(aval, jax.core.ShapedArray) and not aval.sharding.mesh.empty


def _on_host(value: PyTree) -> PyTree:
    """A constant, without the mesh that it may have been placed on."""
    is_placed = _has_mesh(jax.typeof(value)) and not isinstance(value, jax.core.Tracer)
    return np.array(value) if is_placed else value


class _Mover:
    """Copies jaxprs to the mesh that is current when it is made."""

    def __init__(self) -> None:
        self.replicated = NamedSharding(jax.sharding.get_abstract_mesh(), PartitionSpec())
        # An identity equation in the present context. The lambda keeps JAX from reusing a trace.
        (self.copy,) = jax.make_jaxpr(lambda x: jax.numpy.copy(x))(np.float32(0)).eqns

    def jaxpr(self, jaxpr: core.Jaxpr) -> core.Jaxpr:
        variables: dict[int, core.Var] = {}

        def variable(v: core.Var) -> core.Var:
            if not isinstance(v.aval, jax.core.ShapedArray):
                return v
            return variables.setdefault(id(v), type(v)(v.aval.update(sharding=self.replicated)))

        def atom(v: jaxprs.Atom) -> jaxprs.Atom:
            if isinstance(v, core.Var):
                return variable(v)
            return core.Literal(_on_host(v.val), v.aval.update(sharding=self.replicated))

        def equation(eqn: core.JaxprEqn) -> core.JaxprEqn:
            inputs, outputs = list(map(atom, eqn.invars)), list(map(variable, eqn.outvars))
            if eqn.primitive.name in ("reshard", "sharding_constraint"):
                eqn = self.copy
            elif eqn.primitive.name in (jaxprs.CUSTOM_JVP, jaxprs.CUSTOM_VJP):
                (eqn,) = jax.make_jaxpr(self.custom(eqn, jaxpr))(*(v.aval for v in inputs)).eqns
            elif eqn.primitive.name != "shard_map":  # the user's own keeps its mesh
                params = {name: self.parameter(value) for name, value in eqn.params.items()}
                eqn = eqn.replace(params=params, ctx=self.copy.ctx)
            return eqn.replace(invars=inputs, outvars=outputs)

        return jaxpr.replace(
            constvars=list(map(variable, jaxpr.constvars)),
            invars=list(map(variable, jaxpr.invars)),
            eqns=list(map(equation, jaxpr.eqns)),
            outvars=list(map(atom, jaxpr.outvars)),
        )

    def parameter(self, value: PyTree) -> PyTree:
        """Inner jaxprs are moved, and a request for a sharding is dropped."""
        if isinstance(value, core.ClosedJaxpr):
            moved = self.jaxpr(jaxprs.opened(value))
            return jaxprs.with_constants(moved, list(map(_on_host, value.consts)))
        if isinstance(value, core.Jaxpr):
            return self.jaxpr(value)
        if isinstance(value, tuple) and any(isinstance(v, jaxprs.AnyJaxpr) for v in value):
            return jax.tree.map(self.parameter, value)
        return None if isinstance(value, NamedSharding) else value

    def custom(self, eqn: core.JaxprEqn, parent: core.Jaxpr) -> Function:
        """An equation with a custom derivative rule, as a function with the same rule.

        The rule is a closure, which cannot be copied. So when a derivative is asked for, the
        original equation is differentiated on its own mesh, and the resulting jaxpr is moved.
        """
        original, avals = jaxprs.as_function(eqn, parent), [v.aval for v in eqn.invars]
        primal = core.jaxpr_as_fun(self.parameter(eqn.params["call_jaxpr"]))

        def moved(fn: Function, types: PyTree, values: PyTree) -> tuple[PyTree, PyTree]:
            """`fn(values)` on the new mesh, and the types of its results on the old one."""
            with eqn.ctx.manager:
                closed, shapes = jax.make_jaxpr(fn, return_shape=True)(types)
            results = core.jaxpr_as_fun(self.parameter(closed))(*jax.tree.leaves(values))
            tree = jax.tree.structure(shapes)
            return jax.tree.unflatten(tree, results), jax.tree.unflatten(tree, closed.out_avals)

        def jvp(operands: Sequence[Array], tangents: Sequence[Array]) -> PyTree:
            places = [n for n, t in enumerate(tangents) if not isinstance(t, SymbolicZero)]

            def derivative(inputs: tuple) -> PyTree:
                fn, point = jaxprs.restricted(original, inputs[0], places)
                return jax.jvp(fn, (point,), (inputs[1],))

            types = avals, [avals[n] for n in places]
            return moved(derivative, types, (operands, [tangents[n] for n in places]))[0]

        def forward(*operands: CustomVJPPrimal) -> tuple[list[Array], Partial]:
            places = [n for n, operand in enumerate(operands) if operand.perturbed]
            (results, pull_back), (result_types, pull_back_types) = moved(
                lambda inputs: jax.vjp(*jaxprs.restricted(original, inputs, places)),
                avals,
                [operand.value for operand in operands],
            )

            def backward(residuals: list[Array], cotangents: list) -> tuple:
                cotangents = [
                    np.zeros(c.shape, c.dtype) if isinstance(c, SymbolicZero) else c
                    for c in cotangents
                ]
                types = pull_back_types, [aval.to_tangent_aval() for aval in result_types]
                ((found,), _) = moved(lambda a: a[0](a[1]), types, (residuals, cotangents))
                return tuple(map(dict(zip(places, found, strict=True)).get, range(len(avals))))

            return results, Partial(backward, jax.tree.leaves(pull_back))

        if eqn.primitive.name == jaxprs.CUSTOM_JVP:
            with_jvp = jax.custom_jvp(lambda *operands: primal(*operands))
            with_jvp.defjvp(jvp, symbolic_zeros=True)
            return with_jvp
        with_vjp = jax.custom_vjp(lambda *operands: primal(*operands))
        with_vjp.defvjp(forward, lambda backward, g: backward(g), symbolic_zeros=True)
        return with_vjp

"""Meshes, processes, chunks, and the programs lowered for accelerators."""

import math
import os
import re
import socket
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import export
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from problems import (
    FAMILIES,
    KEY,
    SOLVERS,
    K,
    N,
    close,
    family,
    lasso,
    lasso_answer,
    regression,
    sharing,
    squared_error,
    states,
)

import jadmm
from jadmm._blocks import mapper
from jadmm.schedules import Random

COLLECTIVES = r"= (.*?) (?:all-reduce|all-gather|all-to-all|collective-permute|reduce-scatter)\S*\("


def mesh_of(count):
    return Mesh(np.array(jax.devices()[:count]), ("any_name",))


@pytest.mark.parametrize(
    "name, solver",
    [
        pytest.param("consensus", jadmm.Accelerated(), marks=pytest.mark.quick),
        ("consensus", jadmm.Exact(schedule=Random(0.5))),
        ("sharing", jadmm.Accelerated()),
        ("constrained", jadmm.Linearized()),
    ],
)
def test_an_uneven_mesh_gives_the_same_answer(name, solver):
    problem, start = family(name)
    alone = jadmm.solve(problem, start, solver, key=KEY)
    spread = jadmm.solve(problem, start, solver, key=KEY, mesh=mesh_of(3))
    assert spread.converged and spread.iterations == alone.iterations
    close(spread.x, alone.x, 1e-9)
    close(spread.state.y, alone.state.y, 1e-9)


@pytest.mark.quick
def test_sharded_rows_need_no_mesh_argument():
    sharding = NamedSharding(jax.make_mesh((4,), ("rows",)), PartitionSpec("rows"))
    problem = lasso(rows=jax.device_put(regression(), sharding))
    found = jadmm.solve(problem, np.zeros(N))
    close(found.x, lasso_answer())
    assert len(found.state.y.sharding.device_set) == 4
    close(jax.jit(jadmm.solve)(problem, np.zeros(N)).x, lasso_answer())


def test_explicitly_sharded_rows_inside_jit():
    mesh = jax.make_mesh((4,), ("rows",), (jax.sharding.AxisType.Explicit,))
    rows = jax.device_put(regression(), NamedSharding(mesh, PartitionSpec("rows")))

    def fit(rows):
        return jadmm.solve(lasso(rows=rows), np.zeros(N), jadmm.Linearized(), mesh=mesh).x

    close(jax.jit(fit)(rows), lasso_answer())


@pytest.mark.parametrize("kind", ["Explicit", "Auto"])
@pytest.mark.parametrize("spread", ["nothing", "data", "by argument"])
def test_inside_set_mesh(kind, spread):
    mesh = jax.make_mesh((2, 2), ("rows", "model"), (getattr(jax.sharding.AxisType, kind),) * 2)
    with jax.set_mesh(mesh):
        shift, start, centers = jnp.ones(2), jnp.zeros(2), jnp.arange(8.0).reshape(4, 2)
        if spread == "data":
            centers = jax.device_put(centers, PartitionSpec("rows"))
        options = {"mesh": mesh if spread == "by argument" else None}

        def problem(centers):
            def loss(x, center):
                return jnp.sum(jax.nn.relu(x + shift + center) ** 2) / 2

            return jadmm.Consensus(loss, centers, jadmm.prox.L1(shift))

        def slopes(centers):
            return start - jadmm.init(problem(centers), start, **options).y

        close(slopes(centers), centers + 1)
        close(jax.jit(slopes)(centers), centers + 1)
        close(problem(centers).objective(start), 102)
        if (kind, spread) == ("Explicit", "data"):
            found = jadmm.solve(problem(centers), start)
            assert "CONVERGED" in str(found) and found.state.xs.shape == (4, 2)
            close(found.x + shift, [-5, -6])
        assert jax.sharding.get_abstract_mesh() == mesh.abstract_mesh


@jax.custom_vjp
def doubled(x):
    return 2 * x


doubled.defvjp(lambda x: (2 * x, None), lambda _, g: (2 * g,))


@pytest.mark.quick
@pytest.mark.parametrize("placed", [False, True])
def test_control_flow_and_custom_rules_run_on_a_mesh(placed):
    mesh = jax.make_mesh((4,), ("any_name",))
    w = jax.device_put(np.ones(2), NamedSharding(mesh, PartitionSpec())) if placed else np.ones(2)

    def loss(x, c):
        total = jax.lax.scan(lambda s, k: (s + jax.nn.softplus(x @ w * k), None), 0.0, w)[0]
        total += jax.lax.cond(c > 1, lambda: doubled(x) @ x, lambda: jax.checkpoint(jnp.sin)(c))
        return total + jnp.linalg.solve(jnp.eye(2) + jnp.outer(x, x), w * x).sum()

    x, data = np.array([0.1, 0.2]), np.arange(4.0)
    state = jadmm.init(jadmm.Consensus(loss, data), x, mesh=mesh)
    w = np.ones(2)
    close(-state.y, jax.jit(jax.vmap(jax.grad(loss), (None, 0)))(x, data))


def test_starts_and_states_move_to_the_mesh():
    start, solver = jax.device_put(np.zeros(N), jax.devices()[3]), jadmm.Linearized()
    state = jadmm.init(lasso(), start, solver, mesh=mesh_of(4))
    found = jadmm.solve(lasso(), state, solver, mesh=mesh_of(2))
    close(found.x, lasso_answer())
    assert found.rho.is_fully_replicated and found.lipschitz.is_fully_replicated
    assert len(jadmm.init(lasso(), start, solver, mesh=mesh_of(3)).y.sharding.device_set) == 3


def largest_message(problem, start, solver, within="while"):
    """The most numbers in one collective of the compiled loop."""

    def fit(problem):
        return jadmm.solve(problem, start, solver, key=KEY, mesh=mesh_of(4)).objective

    text = jax.jit(fit).lower(problem).compile().as_text()
    text = "\n".join(line for line in text.splitlines() if within in line)
    shapes = re.findall(r"\[([\d,]*)\]", " ".join(re.findall(COLLECTIVES, text)))
    return max(math.prod(map(int, filter(None, shape.split(",")))) for shape in shapes)


@pytest.mark.parametrize("solver", [jadmm.Accelerated(), jadmm.Linearized(schedule=Random(0.5))])
def test_consensus_traffic_grows_with_neither_blocks_nor_rows(solver):
    problem = lasso(rows=(np.ones((2001 * 30, N)), np.ones(2001 * 30)), num_blocks=2001)
    assert largest_message(problem, np.zeros(N), solver) <= N * N


@pytest.mark.parametrize("solver", [jadmm.Accelerated(), jadmm.Linearized()])
def test_sharing_traffic_does_not_grow_with_the_blocks(solver):
    problem = sharing((np.ones((4001, 6, 2)), np.ones((4001, 2)), np.ones(6)))
    # The low-rank metric sums products of its 20 vectors; one device alone has 1,001 blocks.
    assert largest_message(problem, np.zeros((4001, 2)), solver) <= 20 * 20


def personalised(count, terms=()):
    def loss(v, block):
        return jnp.sum(jnp.logaddexp(0, block[:, :3] @ v[0] + block[:, 3:] @ v[1]))

    data = np.random.default_rng(0).normal(size=(count, 9, 5))
    problem = jadmm.Consensus(loss, data, local=jadmm.prox.SquaredL2(1.0), terms=terms)
    return problem, (np.zeros(3), np.zeros((count, 2)))


def test_traffic_does_not_grow_with_the_local_variables():
    assert largest_message(*personalised(4000), jadmm.Accelerated()) <= 100


def test_an_iteration_with_terms_exchanges_nothing_that_grows_with_the_blocks():
    terms = [(None, jadmm.prox.Box(-0.1, 0.1)), (lambda v: v[0][:2] - v[1], jadmm.prox.L1(0.1))]
    problem, start = personalised(2000, terms)
    assert largest_message(problem, start, jadmm.Accelerated(), within="/iteration/") <= 500


@pytest.mark.parametrize("count, terms", [(7, ()), (8, [(None, jadmm.prox.Box(-0.1, 0.1))])])
def test_local_variables_on_a_mesh(count, terms):
    problem, start = personalised(count, terms)
    alone, spread = jadmm.solve(problem, start), jadmm.solve(problem, start, mesh=mesh_of(4))
    assert spread.converged and (
        count % 4 or spread.x[1].addressable_shards[0].data.shape == (2, 2)
    )
    close(np.append(*spread.x), np.append(*alone.x))


def test_a_mesh_does_not_hide_that_a_loss_is_linear():
    problem = jadmm.Consensus(
        lambda v, _: v[0] / 3 - v[1],
        np.zeros(12),
        jadmm.prox.NonNegative(),
        local=jadmm.prox.Box(0.0, 5.0),
        terms=[(lambda v: v[0] - v[1], jadmm.prox.NonNegative())],
    )
    alone, spread = (jadmm.init(problem, (0.0, np.zeros(12)), mesh=m) for m in (None, mesh_of(4)))
    # A loss that may end at the bounds would get another first point.
    close(spread._iterate.memory.path.slacks, alone._iterate.memory.path.slacks)


def test_a_sequential_sweep_refuses_a_mesh():
    with pytest.raises(ValueError, match="mesh cannot spread a sequential sweep"):
        jadmm.solve(*family("sharing"), jadmm.Exact(sequential=True), mesh=mesh_of(2))


def test_two_processes_over_loopback():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = str(probe.getsockname()[1])
    script = Path(__file__).with_name("two_processes.py")
    env = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    env["PYTHONPATH"] = os.pathsep.join(str(script.parents[n]) for n in (1, 2))
    workers = [
        subprocess.Popen(
            [sys.executable, script, port, rank], stdout=subprocess.PIPE, text=True, env=env
        )
        for rank in "01"
    ]
    try:
        outputs = [worker.communicate(timeout=240)[0] for worker in workers]
    finally:
        for worker in workers:
            worker.kill()
    for output in outputs:
        assert "answer" in output
        status, *x = output.split("answer")[-1].split()
        assert status == "CONVERGED"
        close(np.array(x, float), lasso_answer())


def test_chunks_and_gathered_batches_equal_one_vmap(monkeypatch):
    def run():
        problem = jadmm.Consensus.from_rows(
            lambda w, row: jnp.log1p((row[0] @ w - row[1]) ** 2), regression(), num_blocks=11
        )
        return states(problem, np.zeros(N), jadmm.Linearized(schedule=Random(0.4)), 6)[-1].xs

    whole = run()
    monkeypatch.setattr(mapper, "WORKSPACE", 400)
    jax.clear_caches()
    close(run(), whole, 1e-12)


def test_many_blocks_run_in_bounded_memory():
    def wide(x, center):
        return jnp.sum(jnp.tanh(jnp.outer(x - center, x) @ jnp.outer(x, center)) ** 2)

    problem = jadmm.Consensus(wide, np.ones((4000, 200)))
    program = jax.jit(lambda p: jadmm.init(p, np.ones(200)).y).lower(problem).compile()
    assert program.memory_analysis().temp_size_in_bytes < 4000 * 200 * 200 * 8 / 2


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(
    "name", [pytest.param("consensus", marks=pytest.mark.quick), *FAMILIES[1:]]
)
def test_lowers_cleanly_for_gpu_and_tpu(name, solver, without_x64):
    problem, start = family(name, np.float32)
    fit = jax.jit(lambda problem: jadmm.solve(problem, start, SOLVERS[solver]).x)
    leaves, treedef = jax.tree.flatten(problem)
    flat = jax.jit(lambda *leaves: fit(treedef.unflatten(leaves)))
    text = export.export(flat, platforms=("cuda", "tpu"))(*leaves).mlir_module()
    text = re.sub(r"loc\(.*", "", text)
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert products and all("HIGHEST, HIGHEST" in line for line in products)
    assert "f64" not in text and "callback" not in text


def test_precision_can_be_lowered():
    program = jax.make_jaxpr(lambda: jadmm.solve(lasso(), np.zeros(N), precision="default").x)()
    assert "dot_general" in str(program) and "HIGHEST" not in str(program)


def equations(jaxpr):
    for eqn in jaxpr.eqns:
        yield eqn
        for inner in jax.tree.leaves(list(eqn.params.values())):
            if hasattr(inner := getattr(inner, "jaxpr", inner), "eqns"):
                yield from equations(inner)


def test_the_factorisations_of_the_exact_solver_stay_outside_its_iterations():
    problem = jadmm.Consensus.from_rows(squared_error, regression(), num_blocks=K, args=(1.0,))
    program = jax.make_jaxpr(lambda: jadmm.solve(problem, np.zeros(N), jadmm.Exact()).x)().jaxpr
    bodies = (e.params["body_jaxpr"].jaxpr for e in equations(program) if "body_jaxpr" in e.params)
    (iterations,) = (
        body
        for body in bodies
        if any(str(e.source_info.name_stack) == "iteration" for e in body.eqns)
    )

    def factorises(jaxpr):
        return any(e.primitive.name in ("eigh", "cholesky", "lu") for e in equations(jaxpr))

    assert factorises(program) and not factorises(iterations)


def test_a_large_x_needs_no_square_matrix():
    problem = lasso(rows=(np.ones((K, 9001)), np.ones(K)))
    for solver in SOLVERS.values():
        assert "9001,9001" not in str(jax.make_jaxpr(jadmm.solve)(problem, np.zeros(9001), solver))

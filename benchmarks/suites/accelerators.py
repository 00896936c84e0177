"""Compile for a TPU v5e or a T4 without having one: `make accelerators`.

The real compilers run on compile-only devices, so nothing is timed but the compilation. Run this
with no network: libtpu otherwise asks a cloud metadata server where it is.
"""

import argparse
import re
import socket
import time
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import topologies
from jax.scipy.linalg import cho_solve
from scipy import sparse

import jadmm
from jadmm import prox, schedules

_T4 = {
    "threads_per_block_limit": 1024,
    "threads_per_warp": 32,
    "shared_memory_per_block": 49152,
    "shared_memory_per_block_optin": 65536,
    "shared_memory_per_core": 65536,
    "threads_per_core_limit": 1024,
    "core_count": 40,
    "fpus_per_core": 64,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 65535,
    "block_dim_limit_z": 65535,
    "memory_bandwidth": 320 * 10**9,
    "l2_cache_size": 2**22,
    "clock_rate_ghz": 1.59,
    "device_memory_size": 15843721216,
    "cuda_compute_capability": "{ major: 7 minor: 5 }",
    "registers_per_core_limit": 65536,
    "registers_per_block_limit": 65536,
}
_KERNELS = ("fusion", "custom-call", "copy", "sort", "fft", "cholesky", "triangular-solve")
_WIDE = 784  # variables, as in mnist


def _device(platform: str):
    if platform == "tpu":
        return topologies.get_topology_desc("v5e:2x2", "tpu").devices[0]
    jax.devices()  # loads the plug-in
    limits = " ".join(f"{name}: {value}" for name, value in _T4.items())
    config = (
        f'gpu_device_info {{ {limits} }} platform_name: "CUDA" device_description_str: "Tesla T4" '
        "dnn_version_info { major: 9 minor: 8 } runtime_version { major: 12 minor: 8 patch: 0 }"
    )
    found = topologies.get_topology_desc("t4", "cuda", topology="1x1x1", target_config=config)
    return found.devices[0]


def _zeros(*shape: int) -> np.ndarray:
    return np.zeros(shape, np.float32)


def _robust(x, row):
    return jnp.sum(jnp.log1p((row[0] @ x - row[1]) ** 2))


def _square(x, *_):
    return jnp.sum((x - 1) ** 2)


def _cases() -> Iterator[tuple]:
    """(name, problem, start, solver). Only the shapes of the data matter."""

    def fit(rows: int, size: int) -> tuple:
        data = _zeros(rows, size), _zeros(rows)
        return jadmm.Consensus.from_rows(_robust, data, regularizer=prox.L1(0.1)), _zeros(size)

    blocks = _zeros(8, 625, _WIDE), _zeros(8, 625)
    tall = _zeros(5000, 20)
    steps = [(lambda x, axis=axis: jnp.diff(x, axis=axis), prox.L1(0.1)) for axis in (0, 1)]
    sharing = jadmm.Sharing(_square, cost=_square, regularizer=prox.Simplex()), _zeros(2000, 96)
    parts = [jadmm.Block(_zeros(20, 50), lambda x: jnp.cos(x).sum(), prox.L1(0.1))] * 2
    constrained = jadmm.Constrained(parts, _zeros(20)), [_zeros(50)] * 2
    yield "Consensus, 327,346 × 49", *fit(327_346, 49), None
    yield f"Consensus, 5,000 × {_WIDE}", *fit(5000, _WIDE), None
    yield (
        "The same, as block losses",
        jadmm.Consensus(_robust, blocks, prox.L1(0.1)),
        _zeros(_WIDE),
        None,
    )
    yield "Consensus, 4,000 × 1,500", *fit(4000, 1500), None
    for solver in (jadmm.Accelerated(schedules.Random(0.1)), jadmm.Exact(), jadmm.Linearized()):
        yield "Consensus, 5,000 × 49", *fit(5000, 49), solver
    for solver in (None, jadmm.Exact(), jadmm.Linearized()):
        yield "Sharing, 2,000 × 96", *sharing, solver
        yield "Constrained, 20 × 100", *constrained, solver
    yield (
        "Composite, SVM, 5,000 × 20",
        jadmm.Composite(_square, [(tall, prox.Hinge())]),
        _zeros(20),
        None,
    )
    for solver in (None, jadmm.Linearized(rho=1.0)):
        yield "Composite, TV, 256 × 256", jadmm.Composite(_square, steps), _zeros(256, 256), solver
    chain = sparse.diags_array([1.0, -2, 1], offsets=[0, 1, 2], shape=(19_998, 20_000), dtype="f4")
    yield (
        "Composite, a band, 20,000",
        jadmm.Composite(_square, [(chain, prox.L1())]),
        _zeros(20_000),
        None,
    )
    pair, clients = (_zeros(8), _zeros(1000, 4)), (_zeros(1000, 20, 12), _zeros(1000, 20))

    def personal(v, rows):
        return _robust(jnp.append(*v), rows)

    yield "Blocks, local, 1,000 × 4", jadmm.Consensus(personal, clients, local=True), pair, None
    stores = [(jnp.cumsum, prox.Box(-1.0, 1.0))]
    fleet = jadmm.Sharing(None, cost=_square, terms=stores, limit=prox.Box(-9.0, 9.0))
    yield "Blocks, terms and a limit, 2,000 × 24", fleet, _zeros(2000, 24), None


def _compiled(fn, device, *arguments) -> tuple[float, jax.stages.Compiled]:
    """And the compiler's CPU seconds, which depend less than the clock on how many cores it has."""

    def outline(leaf):
        sharding = jax.sharding.SingleDeviceSharding(device)
        return jax.ShapeDtypeStruct(np.shape(leaf), jnp.result_type(leaf), sharding=sharding)

    lowered = jax.jit(fn).lower(*jax.tree.map(outline, arguments))
    began = time.process_time()
    program = lowered.compile()
    return time.process_time() - began, program


def iteration_counts(hlo: str) -> tuple[int, int]:
    """The kernels in the code of one iteration, and its loops and branches that depend on data."""
    kernels = decisions = 0
    fused = set(re.findall(r" fusion\(.*calls=(%[\w.\-]+)", hlo))
    for computation in hlo.split("\n\n"):
        if computation.strip().partition(" ")[0] in fused:
            continue
        for line in (line for line in computation.splitlines() if "/iteration/" in line):
            kernels += any(f" {name}(" in line for name in _KERNELS)
            decisions += " conditional(" in line
            decisions += " while(" in line and "known_trip_count" not in line
    return kernels, decisions


def _cholesky_inverse(matrix):
    return cho_solve((jnp.linalg.cholesky(matrix), True), jnp.eye(len(matrix)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("platform", choices=("tpu", "gpu"))
    parser.add_argument("only", nargs="?", default="", help="a part of the problems' names")
    options = parser.parse_args()
    if [name for _, name in socket.if_nameindex() if name.startswith(("e", "w"))]:
        parser.error("this process has a network: run it under `unshare -n`")
    device = _device(options.platform)
    seconds, _ = _compiled(_cholesky_inverse, device, _zeros(_WIDE, _WIDE))
    print(
        f"\n{device.device_kind}: a Cholesky inverse of size {_WIDE} compiles in {seconds:.1f} s\n"
    )
    print(
        "| Problem | Solver | CPU seconds | Kernels | Loops and branches | MB |\n"
        + "|---" * 6
        + "|"
    )
    for name, problem, start, solver in _cases():
        if options.only not in name:
            continue

        def solve(problem, start, solver=solver):
            return jadmm.solve(problem, start, solver, key=jax.random.key(0)).x

        seconds, program = _compiled(solve, device, problem, start)
        memory = program.memory_analysis()
        size = (
            memory.argument_size_in_bytes + memory.output_size_in_bytes + memory.temp_size_in_bytes
        )
        label = type(solver).__name__ if solver else "Accelerated"
        label += f", {solver.schedule}" if solver and solver.schedule else ""
        row = (
            name,
            label,
            f"{seconds:.0f}",
            *iteration_counts(program.as_text()),
            f"{size / 1e6:.0f}",
        )
        print("| " + " | ".join(map(str, row)) + " |", flush=True)

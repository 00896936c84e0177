"""One of two processes that solve together, each holding half of the blocks."""

import sys

import jax
import numpy as np
from scipy.optimize import lsq_linear

port, rank = sys.argv[1], int(sys.argv[2])
jax.config.update("jax_enable_x64", True)
address = f"127.0.0.1:{port}"
jax.distributed.initialize(address, 2, rank, coordinator_bind_address=address)

from problems import K, N, regression  # noqa: E402

import jadmm  # noqa: E402

mesh = jax.sharding.Mesh(np.array(jax.devices()), ("hosts",))
sharding = jax.sharding.NamedSharding(mesh, jax.sharding.PartitionSpec("hosts"))
own = (a.reshape(K, -1, *a.shape[1:])[2 * rank : 2 * rank + 2] for a in regression())
data = tuple(jax.make_array_from_process_local_data(sharding, a) for a in own)
problem = jadmm.Consensus(
    lambda w, b: ((b[0] @ w - b[1]) ** 2).sum() / 200, data, jadmm.prox.L1(0.1)
)
found = jadmm.solve(problem, np.zeros(N))
paper = jadmm.solve(problem, np.zeros(N), jadmm.Linearized(), tol=0, max_iters=2)
assert np.all(np.asarray(paper.rho) > np.asarray(paper.lipschitz))

# With an intercept for each block, which stays in the process that has the block.
levels = jadmm.Consensus(lambda v, b: ((b[0] @ v[0] + v[1] - b[1]) ** 2).sum(), data, local=True)
w, u = jadmm.solve(levels, (np.zeros(N), np.zeros(K))).x
X, y = regression()
design = np.c_[X, np.repeat(np.eye(K), len(y) // K, axis=0)]
expected = np.linalg.lstsq(design, y)[0]
assert np.allclose(w, expected[:N])
assert np.allclose(u.addressable_shards[0].data, expected[N + 2 * rank :][:2])

# With a term, which caps the intercepts.
cap = np.median(expected[N:])
capped = jadmm.Consensus(
    lambda v, b: ((b[0] @ v[0] + v[1] - b[1]) ** 2).sum(),
    data,
    local=True,
    terms=[(lambda v: v[1], jadmm.prox.Box(-np.inf, cap))],
)
w, u = jadmm.solve(capped, (np.zeros(N), np.zeros(K))).x
bounds = -np.inf, np.r_[np.full(N, np.inf), np.full(K, cap)]
expected = lsq_linear(design, y, bounds, method="bvls").x
assert np.allclose(w, expected[:N], atol=1e-5)
assert np.allclose(u.addressable_shards[0].data, expected[N + 2 * rank :][:2], atol=1e-5)
print("answer", found.status.name, *np.asarray(found.x))

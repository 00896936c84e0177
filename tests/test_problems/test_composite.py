"""`Composite` has what the other families have."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import export
from problems import close, lasso_answer, regression, solve_quietly

import jadmm
from jadmm import Block, Composite, Constrained, Exact, Linearized, prox

B = np.array([0.0, 0.2, 3.0, 3.1, 2.9, -1.0])
D = np.diff(np.eye(6), axis=0)


def distance(x, b):
    return jnp.sum(jnp.abs(x - b) ** 2) / 2


def denoising(weight=0.5, C=D, b=B):
    return Composite(distance, [(C, prox.L1(weight))], args=(b,))


def denoised(weight=0.5):
    return prox.TotalVariation(weight).prox(B, 1.0)


def test_without_terms_it_is_the_plain_problem():
    problem = Composite(
        lambda w, X, y: jnp.mean((X @ w - y) ** 2) / 2, (), prox.L1(0.1), regression()
    )
    close(jadmm.solve(problem, np.zeros(10)).x, lasso_answer())


def test_pytrees_several_terms_and_sets():
    terms = [(lambda p: p["a"] - p["b"] + 1, prox.Box(0, 2)), (None, prox.L1({"a": 1.0, "b": 0.0}))]
    problem = Composite(lambda p: (p["a"] - 9) ** 2 / 2 + p["b"] ** 2 / 2, terms, prox.Box(0, 4))
    found = jadmm.solve(problem, {"a": 0.0, "b": 0.0}, history=True)
    assert found.converged and found.x["a"] <= 4 and "2 terms" in str(problem)
    close((found.x["a"], found.x["b"], found.state.y[0], found.objective), (4, 3, 3, 21), 1e-4)
    close(found.history.lagrangian[found.iterations - 1], 21, 1e-4)
    assert problem.objective({"a": 4.0, "b": 0.0}) == 16.5


def test_complex_variables_in_float32():
    problem = Composite(
        distance, [(jnp.fft.fft, prox.L1(0.5))], args=(np.complex64([3 + 4j, 3 + 4j]),)
    )
    found = jadmm.solve(problem, np.zeros(2, np.complex64))
    assert found.converged and found.x.dtype == np.complex64
    close(found.x, [2.7 + 3.6j] * 2, 1e-3)


def test_batches_and_derivatives_in_the_weight_and_in_c():
    def objective(weight, C):
        found = jadmm.solve(denoising(weight, C), np.zeros(6), tol=1e-10)
        return jnp.append(found.x, found.objective)

    weights = np.array([0.3, 0.5])
    by_weight, by_map = jax.vmap(jax.jacrev(objective, (0, 1)), (0, None))(weights, D)
    for weight, first, second in zip(weights, by_weight, by_map, strict=True):
        close(first[:-1], (denoised(weight + 1e-4) - denoised(weight - 1e-4)) / 2e-4)
        close(first[-1], np.abs(np.diff(denoised(weight))).sum())
        close(np.tensordot(second, D), weight * first)  # scaling C is scaling the weight


def test_checkpoints_and_steps(tmp_path):
    state = jadmm.init(denoising(), np.zeros(6))
    for _ in range(5):
        state = jadmm.step(denoising(), state)
    jadmm.save(tmp_path, state)
    back = jadmm.restore(tmp_path, jadmm.init(denoising(), np.zeros(6)))
    assert all(map(np.array_equal, *map(jax.tree.leaves, (back, state))))
    close(jadmm.solve(denoising(), back).x, denoised(), 1e-5)


def test_a_mesh_spreads_the_rows_of_c():
    mesh = jax.sharding.Mesh(np.array(jax.devices()[:4]), ("any",))
    placed = denoising()._placed(jax.sharding.Mesh(mesh.devices, ("blocks",)))
    assert placed._terms[0].matrix.addressable_shards[0].data.shape == (2, 6)
    close(jadmm.solve(denoising(), np.zeros(6), mesh=mesh).x, denoised(), 1e-5)


def test_the_papers_iterates_match_numpy_and_get_the_certificate_of_their_family():
    C, rho = np.eye(6) + np.eye(6, k=1) / 2, 9.0
    x, y = np.zeros(6), np.zeros(6)
    for _ in range(8):
        z = np.asarray(prox.L1(0.5).prox(C @ x + y / rho, 1 / rho))
        x = np.linalg.solve(np.eye(6) + rho * C.T @ C, B + C.T @ (rho * z - y))
        y = y + rho * (C @ x - z)
    found = jadmm.solve(denoising(C=C), np.zeros(6), Exact(rho, 1.0), tol=0, max_iters=8)
    close((found.x, found.state.x0[0], found.state.y[0]), (x, z, y), 1e-9)
    assert found.certificate.applies and "(4.1)" in str(found.certificate)
    low = jadmm.solve(denoising(C=C), np.zeros(6), Exact(4.0, 1.0))
    assert low.converged and not low.certificate.applies
    plain = jadmm.solve(denoising(), np.zeros(6), Linearized())
    assert plain.converged and not plain.certificate.applies
    close(plain.x, denoised(), 1e-4)


def test_a_large_variable_does_not_excuse_a_small_one():
    problem = denoising(1.0, None, np.array([1e8, 0.5]))
    assert not solve_quietly(problem, np.array([1e8 - 1, 0.3]), max_iters=0).converged
    close(jadmm.solve(problem, np.zeros(2)).x[1], 0, 1e-5)


def test_bad_data_names_its_term():
    with pytest.warns(RuntimeWarning, match=r"NON_FINITE after 0 .* start: terms\[0\]"):
        jadmm.solve(denoising(C=D * np.nan), np.zeros(6))


def test_blocks_with_their_own_args_are_one_group():
    blocks = [Block(np.ones((1, 2)), distance, args=(center,)) for center in B.reshape(3, 2)]
    problem = Constrained(blocks, 0.0)
    assert len(problem._groups) == 1
    close(np.concatenate(jadmm.solve(problem, [np.zeros(2)] * 3).x), B - B.mean())


def begin(*terms, **options):
    return jadmm.init(Composite(None, [(None, prox.L1()), *terms], **options), np.zeros(6))


@pytest.mark.parametrize(
    "mistake, message",
    [
        (lambda: begin((np.ones((3, 5)), prox.L1())), r"terms\[1\] has shape \(3, 5\).*\(6,\)"),
        (lambda: begin((np.ones(6), prox.L1())), r"C of terms\[1\] must be a matrix"),
        (lambda: begin((prox.L1(), D)), r"g of terms\[1\] must have"),
        (lambda: begin(prox.L1()), r"terms\[1\] must be a pair"),
        (lambda: begin((D, prox.L1(np.ones(6)))), r"terms\[1\].*weight has shape \(6,\).*\(5,\)"),
        (lambda: begin((jnp.exp, prox.L2Norm())), r"the map of terms\[1\] is nonlinear"),
        (lambda: begin((lambda x: D.T @ x, prox.L1())), r"in terms\[1\]"),
        (lambda: Composite(x_step=distance), "x_step.*terms is empty"),
        (lambda: Block(0.0), "A must be finite and not 0"),
    ],
)
def test_mistakes_name_the_term(mistake, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mistake()


def test_lowers_cleanly_for_gpu_and_tpu(without_x64):
    fit = jax.jit(lambda C, b: jadmm.solve(denoising(0.5, C, b), jnp.zeros(6)).x)
    text = export.export(fit, platforms=("cuda", "tpu"))(
        jnp.asarray(D), jnp.asarray(B)
    ).mlir_module()
    text = re.sub(r"loc\(.*", "", text)
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert products and all("HIGHEST, HIGHEST" in line for line in products)
    assert "f64" not in text and "callback" not in text

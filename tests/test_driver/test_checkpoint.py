"""Saving and restoring, and the stored samples of every format."""

import functools
import json
import os
import shutil
import socket
import subprocess
import sys
import tarfile
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import orbax.checkpoint as orbax
import pytest
from checkpoints import cases
from checkpoints.cases import (
    ARCHIVES,
    CASES,
    DEFAULT,
    LATER,
    PAPER,
    SAVED_AT,
    Case,
    timing,
    variables,
)

import jadmm
from jadmm._driver.checkpoint import digests, storage
from jadmm.schedules import Cyclic, Random, Sample

NEWEST = list(ARCHIVES)[-1]
RANDOM = CASES["consensus-scalar-random"]


@pytest.fixture(scope="module")
def samples(tmp_path_factory):
    root = tmp_path_factory.mktemp("samples")
    for archive in ARCHIVES:
        with tarfile.open(Path(__file__).parents[1] / "checkpoints" / f"{archive}.tar.xz") as tar:
            tar.extraction_filter = getattr(tarfile, "data_filter", None)
            tar.extractall(root / archive)
    return root


def blank(case):
    """A state of zeros, which costs no compilation and gives nothing away to a restore."""

    def zeros(a):
        keyed = jnp.issubdtype(a.dtype, jax.dtypes.prng_key)
        return jax.random.key(0) if keyed else jax.device_put(np.zeros(a.shape, a.dtype))

    return jax.tree.map(zeros, jax.eval_shape(case.init))


@functools.cache
def like(name="consensus-scalar-random"):
    return blank(CASES[name])


def at(iteration, name="consensus-scalar-random"):
    return like(name)._replace(iteration=jnp.int32(iteration))


def archives_with(name):
    return [archive for archive, names in ARCHIVES.items() if name in names]


def expected(samples, archive, name, kind):
    with np.load(samples / archive / f"{name}.npz") as file:
        return {k.removeprefix(f"{kind} "): file[k] for k in file if k.startswith(kind)}


def assert_same(actual, wanted):
    actual, wanted = (jax.tree.leaves_with_path(tree) for tree in (actual, wanted))
    for (path, a), (other, b) in zip(actual, wanted, strict=True):
        assert path == other
        np.testing.assert_array_equal(a, b, err_msg=str(path), strict=True)


def shown(state):
    return variables(state), timing(state)


def stored(step, name):
    as_numpy = {name: orbax.RestoreArgs(restore_type=np.ndarray)}
    args = orbax.args.PyTreeRestore({name: 0}, as_numpy, partial_restore=True)
    with orbax.Checkpointer(orbax.PyTreeCheckpointHandler()) as reader:
        return reader.restore(step / "arrays", args=args)[name]


def files(folder):
    return {p: p.is_file() and p.read_bytes() for p in folder.rglob("*")}


def names(folder):
    return sorted(path.name for path in folder.iterdir())


@pytest.mark.parametrize("name", CASES)
def test_samples_open_exactly(name, samples):
    for archive in archives_with(name):
        state = jadmm.restore(samples / archive / name, like(name))
        assert_same(variables(state), expected(samples, archive, name, "saved"))
        assert_same(timing(state), list(expected(samples, archive, name, "timing").values()))


@pytest.mark.parametrize("name", PAPER)
def test_samples_of_the_papers_solvers_resume(name, samples):
    for archive in archives_with(name):
        state = jadmm.restore(samples / archive / name, like(name))
        later = variables(CASES[name].advance(state, LATER))
        for key, wanted in expected(samples, archive, name, "later").items():
            tol = 1e-4 if wanted.dtype == np.float32 else 1e-9  # rounding differs between machines
            if wanted.dtype.kind != "U":
                np.testing.assert_allclose(later[key], wanted, rtol=tol, atol=tol, err_msg=key)


@pytest.mark.parametrize("name", DEFAULT)
def test_the_default_is_rebuilt_in_a_later_release(name, samples, monkeypatch):
    monkeypatch.setattr(jadmm, "__version__", "99")
    case, state = CASES[name], jadmm.restore(samples / NEWEST / name, like(name))
    assert_same(variables(state), expected(samples, NEWEST, name, "saved"))
    rebuilt = jax.eval_shape(lambda state: jadmm.init(case.problem, state, case.solver), state)
    assert jax.tree.structure(rebuilt) == jax.tree.structure(like(name))


@pytest.mark.parametrize(
    "name", ["consensus-dense", "consensus-dense-random", "sharing-dense", "composite"]
)
def test_the_default_goes_on_from_the_last_release_to_the_same_answer(name, samples):
    case, state = CASES[name], jadmm.restore(samples / NEWEST / name, like(name))
    found, fresh = (jadmm.solve(case.problem, s, case.solver) for s in (state, case.init()))
    assert found.converged and found.state.iteration == SAVED_AT + found.iterations
    np.testing.assert_allclose(found.objective, fresh.objective, rtol=1e-6)


def test_a_rebuilt_run_keeps_its_count_and_draws_and_converges(samples):
    state = jadmm.restore(samples / "format-1" / "consensus-scalar-random", like())
    stepped, whole = RANDOM.advance(state, 1), RANDOM.advance(RANDOM.init(), SAVED_AT + 1)
    assert stepped.iteration == SAVED_AT + 1
    assert_same(timing(stepped)[0], timing(whole)[0])
    # Both then go on by the program that is compiled already.
    np.testing.assert_allclose(
        RANDOM.advance(stepped, 600).x0, RANDOM.advance(whole, 600).x0, atol=1e-6
    )


def test_a_run_of_the_method_of_multipliers_goes_on_as_admm(samples):
    name = "constrained-slack"
    case, state = CASES[name], jadmm.restore(samples / "format-1" / name, like(name))
    found = jadmm.solve(case.problem, state)
    assert found.converged and found.state.iteration == SAVED_AT + found.iterations


def test_a_rebuilt_constrained_run_keeps_its_multiplier(samples, tmp_path):
    name = "constrained-dense"
    case, state = CASES[name], jadmm.restore(samples / "format-1" / name, like(name))
    jadmm.save(tmp_path, state)  # before it is rebuilt
    old, new = samples / "format-1" / name / "1", tmp_path / "jadmm-1"
    for key in "multiplier", "rho":
        assert_same(stored(new, key), stored(old, f"_iterate-outer-{key}"))
    assert np.any(stored(new, "multiplier") != 0)
    state = jadmm.init(case.problem, jadmm.restore(tmp_path, like(name)), case.solver)
    saved = expected(samples, "format-1", name, "saved")
    assert state.iteration == SAVED_AT
    np.testing.assert_allclose(state.y, saved["y"], rtol=1e-9)


def test_a_state_without_memory_is_a_warm_start_for_another_solver(samples):
    state = jadmm.restore(samples / "format-1" / "consensus-dense", like("consensus-dense"))
    problem, solver = RANDOM.problem, jadmm.Linearized(lipschitz=20.0)
    with pytest.raises(ValueError, match="another solver"):
        jadmm.step(problem, state, solver)
    warm = jadmm.init(problem, state, solver)
    assert warm.iteration == 0 and np.array_equal(warm.x0, state.x0)


@pytest.mark.quick
def test_a_restored_run_equals_an_uninterrupted_one(tmp_path):
    first = RANDOM.advance(RANDOM.init(), 2)
    jadmm.save(tmp_path / "run", first)
    jadmm.save(tmp_path / "run", RANDOM.advance(first, 5))
    resumed = RANDOM.advance(jadmm.restore(tmp_path / "run", RANDOM.init(seed=1)), 9)
    assert_same(shown(resumed), shown(RANDOM.advance(first, 14)))


@pytest.mark.parametrize("change", ["metric", "release"])
def test_memory_that_may_mean_something_else_is_left_out(change, tmp_path, monkeypatch):
    state, other = RANDOM.advance(RANDOM.init(), 7), like()
    jadmm.save(tmp_path, state)
    if change == "metric":
        other = blank(RANDOM._replace(solver=jadmm.Accelerated(Random(0.4), "dense")))
    else:
        monkeypatch.setattr(jadmm, "__version__", "99")
    restored = jadmm.restore(tmp_path, other)
    assert_same(shown(restored), shown(state))
    assert len(jax.tree.leaves(restored)) < len(jax.tree.leaves(state))


class Own(NamedTuple):
    x0: Any
    xs: Any
    y: Any
    more: Any


def test_any_pytree_is_an_iterate_whose_leaves_must_all_fit(tmp_path):
    def state(scale, **more):
        xs = scale * jnp.ones((3, 4))
        more |= {"a-b": 3 * xs, "a": {"b": 4 * xs}, "c/d.e": 5 * xs, "empty": jnp.zeros(0)}
        return like()._replace(_iterate=Own(xs[0], xs, 2 * xs, more))

    jadmm.save(tmp_path, state(1.0))
    assert_same(jadmm.restore(tmp_path, state(0.0))._iterate, state(1.0)._iterate)
    with pytest.raises(ValueError, match="iterate-more-z is absent there"):
        jadmm.restore(tmp_path, state(0.0, z=jnp.ones(1)))


def test_a_batch_of_states_and_a_scalar_reference_that_is_spread(tmp_path):
    batch = jax.tree.map(lambda a: jnp.stack([a, a]), like())
    jadmm.save(tmp_path, batch._replace(_origin=jnp.array([0.25, 3.0])))
    sizes = jadmm.restore(tmp_path, batch._replace(_origin=jnp.zeros((2, 4))))._origin
    assert sizes.tolist() == [[0.25] * 4, [1.0] * 4]


def test_the_manual_lists_every_name(samples):
    manual = (Path(__file__).parents[2] / "docs" / "checkpoints.md").read_text(encoding="utf-8")
    for record in samples.glob(f"{NEWEST}/*/*/about/metadata"):
        for name in json.loads(record.read_text())["outline"]:
            assert f"`{name}`" in manual or f"`{name.split('-')[0]}-" in manual, name


def test_what_does_not_fit_is_refused(tmp_path, samples):
    jadmm.save(tmp_path, like())
    for folder in tmp_path, samples / "format-1" / "consensus-scalar-random":
        with pytest.raises(ValueError, match=r"another problem shape.*\[3, 4\].*\[2, 129\]"):
            jadmm.restore(folder, like("consensus-exact-unfactorised"))
        for other in "consensus-linearized-random", "consensus-dense", "consensus-ball-low-rank":
            with pytest.raises(ValueError, match="solver or schedule"):
                jadmm.restore(folder, like(other))
    for archive in ARCHIVES:
        with pytest.raises(ValueError, match="float64.*float32"):
            jadmm.restore(samples / archive / "consensus-dense", like("consensus-float32"))
    jadmm.save(tmp_path, like())
    about = tmp_path / "jadmm-2" / "about" / "metadata"
    record = json.loads(about.read_text()) | {"format": 3}
    del record["digest"], record["digests"]
    about.write_text(json.dumps(digests.signed(record, {})))
    with pytest.raises(ValueError, match="format 3.*upgrade"):
        jadmm.restore(tmp_path, like())


@pytest.mark.parametrize(
    "start", [{"b": 0.0, "z": 0.0}, {"a": 0.0, "b": {"c": 0.0}}, (0.0, 0.0)], ids=str
)
def test_other_names_are_refused(start, tmp_path):
    problem = jadmm.Consensus(lambda x, a: sum(jax.tree.leaves(x)) ** 2 * a, np.ones(3))
    solver = jadmm.Linearized(lipschitz=4.0)
    jadmm.save(tmp_path, blank(Case(problem, {"a": 0.0, "b": 0.0}, solver)))
    with pytest.raises(ValueError, match="other variables.*x0-[ab] "):
        jadmm.restore(tmp_path, blank(Case(problem, start, solver)))


def test_blocks_that_lie_in_another_order_are_refused(tmp_path):
    def state(*costs):
        problem = jadmm.Constrained([jadmm.Block(np.eye(2), c) for c in costs], np.ones(2))
        return blank(Case(problem, list(np.ones((3, 2))), jadmm.Linearized(lipschitz=3.0)))

    jadmm.save(tmp_path, state(cases.cost, None, cases.cost))
    with pytest.raises(ValueError, match="other blocks"):
        jadmm.restore(tmp_path, state(cases.cost, cases.cost, None))


@pytest.mark.parametrize("schedules", [(Random(0.5), Sample(2)), (Cyclic(2), Cyclic(3))], ids=str)
def test_a_schedule_that_carries_the_same_takes_over(schedules, tmp_path):
    saved, other = (blank(RANDOM._replace(solver=jadmm.Linearized(schedule=s))) for s in schedules)
    jadmm.save(tmp_path, saved._replace(iteration=jnp.int32(5)))
    assert jadmm.restore(tmp_path, other).iteration == 5


def test_only_jadmms_own_old_steps_are_removed(tmp_path):
    with orbax.CheckpointManager(tmp_path) as manager:
        manager.save(1, args=orbax.args.Composite(about=orbax.args.JsonSave({"format": 1})))
        manager.save(
            2, args=orbax.args.Composite(arrays=orbax.args.StandardSave({"w": np.ones(2)}))
        )
    for name in "0", "2024", "7.orbax-checkpoint-tmp", "jadmm-1/arrays", "jadmm-2.backup":
        (tmp_path / name).mkdir(parents=True)
        (tmp_path / name / "results.csv").write_text(name)
    (tmp_path / "2025").mkdir()
    (tmp_path / "jadmm-3").write_text("a file")
    jadmm.save(tmp_path / "elsewhere", at(1))
    (tmp_path / "5").symlink_to(tmp_path / "elsewhere" / "jadmm-1")
    before, listed = files(tmp_path), names(tmp_path)
    jadmm.save(tmp_path, at(2))
    (tmp_path / "jadmm-4" / "notes.txt").write_text("mine")
    for iteration in range(3, 7):
        jadmm.save(tmp_path, at(iteration))
    assert before.items() <= files(tmp_path).items()
    assert set(names(tmp_path)) - set(listed) == {"jadmm-4", "jadmm-6", "jadmm-7", "jadmm-8"}
    assert names(tmp_path / "jadmm-4") == ["notes.txt"]
    with warnings.catch_warnings(action="error", category=RuntimeWarning):
        assert jadmm.restore(tmp_path, like()).iteration == 6


def test_a_directory_of_format_1_takes_further_saves(samples, tmp_path):
    shutil.copytree(samples / "format-1" / "consensus-scalar-random" / "1", tmp_path / "40")
    shutil.copytree(tmp_path / "40", tmp_path / "41", ignore=shutil.ignore_patterns("about"))
    (tmp_path / "2024").mkdir()
    with pytest.warns(RuntimeWarning, match="cannot read 41 in .* older 40"):
        assert jadmm.restore(tmp_path, like()).iteration == SAVED_AT
    for iteration in 7, 8, 9:
        jadmm.save(tmp_path, at(iteration))
        assert jadmm.restore(tmp_path, like()).iteration == iteration
    assert names(tmp_path) == ["2024", "41", "jadmm-1", "jadmm-2", "jadmm-3"]


@pytest.mark.parametrize("url", ["gs://bucket/run", Path("s3://bucket/run"), "file:///run"])
def test_a_url_is_refused(url, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(sys.modules, "orbax.checkpoint", object())  # so nothing can reach out
    for call in jadmm.save, jadmm.restore:
        with pytest.raises(ValueError, match="not a URL"):
            call(url, like())
    assert names(tmp_path) == []


# Orbax leaves its other reads pending when one fails.
@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
@pytest.mark.parametrize("harm", [Path.unlink, lambda file: file.write_bytes(b"")])
def test_a_damaged_step_opens_exactly_or_gives_way_with_a_warning(harm, tmp_path):
    states = [RANDOM.advance(RANDOM.init(), count) for count in (2, 7)]
    for state in states:
        jadmm.save(tmp_path, state)
    fallbacks = 0
    for file, content in files(tmp_path / "jadmm-2").items():
        if content:
            harm(file)
            with warnings.catch_warnings(record=True, action="always") as caught:
                restored = jadmm.restore(tmp_path, like())
            warned = any("cannot read jadmm-2" in str(w.message) for w in caught)
            assert_same(shown(restored), shown(states[0] if warned else states[1]))
            fallbacks += warned
            file.write_bytes(content)
    assert fallbacks >= 2


@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
def test_a_changed_byte_never_gives_other_numbers(tmp_path):
    noise = jnp.asarray(np.random.default_rng(0).integers(2**63, size=4000, dtype=np.int64))
    states = [like()._replace(_iterate=Own(*[jnp.zeros((3, 4))] * 3, noise + k)) for k in (0, 1)]
    for state in states:
        jadmm.save(tmp_path, state)
    content = {file: data for file, data in files(tmp_path / "jadmm-2").items() if data}
    record, largest = (
        tmp_path / "jadmm-2/about/metadata",
        max(content, key=lambda f: len(content[f])),
    )
    for file, place in (
        (largest, len(content[largest]) // 2),
        (record, content[record].index(b"[3") + 1),
    ):
        changed = bytearray(content[file])
        changed[place] ^= 1
        file.write_bytes(changed)
        with pytest.warns(RuntimeWarning, match="cannot read jadmm-2"):
            assert_same(jadmm.restore(tmp_path, states[1])._iterate, states[0]._iterate)
        file.write_bytes(content[file])


@pytest.mark.parametrize("name", ["run[1]", "a*b ?é%20#"])
def test_any_folder_name_that_is_accepted_opens(name, tmp_path):
    for iteration in range(1, 5):
        jadmm.save(tmp_path / name, at(iteration))
    with warnings.catch_warnings(action="error", category=RuntimeWarning):
        assert jadmm.restore(tmp_path / name, like()).iteration == 4
    assert names(tmp_path / name) == ["jadmm-2", "jadmm-3", "jadmm-4"]


def test_a_backslash_is_refused_before_anything_is_written(tmp_path):
    with pytest.raises(ValueError, match="directory must not have a backslash"):
        jadmm.save(tmp_path / "a\\b" / "run", like())
    assert names(tmp_path) == []


def test_nothing_is_pruned_for_a_step_that_cannot_be_read_back(tmp_path, monkeypatch):
    for iteration in 1, 2, 3:
        jadmm.save(tmp_path, at(iteration))
    before, write = files(tmp_path), storage.write

    def garbled(orbax, step, about, arrays):
        write(orbax, step, about, arrays | {"x": arrays["x"] + 1})

    monkeypatch.setattr(storage, "write", garbled)
    with pytest.raises(OSError, match="cannot be read back"):
        jadmm.save(tmp_path, at(4))
    assert files(tmp_path) == before


def test_threads_that_save_at_once_are_all_stored(tmp_path):
    def save(iteration):
        jadmm.save(tmp_path / str(iteration // 2), at(iteration))

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(save, range(4)))
    kept = [stored(step, "iteration") for step in tmp_path.glob("*/jadmm-*")]
    assert sorted(kept) == [0, 1, 2, 3]


def test_no_whole_step_is_an_error(tmp_path):
    with pytest.raises(FileNotFoundError, match="does not exist"):
        jadmm.restore(tmp_path / "run", like())
    jadmm.save(tmp_path, like())
    shutil.rmtree(tmp_path / "jadmm-1" / "arrays")
    with pytest.raises(FileNotFoundError, match="no whole checkpoint.*jadmm-1"):
        jadmm.restore(tmp_path, like())


def test_a_save_that_is_cut_off_leaves_the_last_one_whole(tmp_path, monkeypatch):
    jadmm.save(tmp_path, at(2))

    def cut_off(*_):
        raise OSError("disk gone")

    with monkeypatch.context() as patch, pytest.raises(OSError, match="disk gone"):
        patch.setattr(orbax.StandardCheckpointHandler, "finalize", cut_off)
        jadmm.save(tmp_path, at(7))
    assert jadmm.restore(tmp_path, like()).iteration == 2
    (tmp_path / "jadmm-2.orbax-checkpoint-tmp" / "_CHECKPOINT_METADATA.tmp").write_text("{")
    jadmm.save(tmp_path, at(9))
    assert jadmm.restore(tmp_path, like()).iteration == 9
    assert names(tmp_path) == ["jadmm-1", "jadmm-3"]


def test_two_processes_over_loopback(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = str(probe.getsockname()[1])
    script = Path(__file__).parents[1] / "checkpoints" / "two_processes.py"
    env = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    env["PYTHONPATH"] = str(script.parents[2])
    workers = [subprocess.Popen([sys.executable, script, port, r, tmp_path], env=env) for r in "01"]
    try:
        assert [worker.wait(timeout=240) for worker in workers] == [0, 0]
    finally:
        for worker in workers:
            worker.kill()
    assert names(tmp_path) == ["jadmm-2", "jadmm-3", "jadmm-4"]


def test_a_missing_extra_is_named(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "orbax.checkpoint", None)
    with pytest.raises(ImportError, match="'checkpoint' extra"):
        jadmm.save(tmp_path, like())

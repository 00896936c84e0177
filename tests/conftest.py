import atexit
import os
import shutil
import tempfile

# The tests are tiny and compilation is nearly all of their time, so ask for the quickest.
os.environ["XLA_FLAGS"] = "--xla_backend_optimization_level=0 " + os.environ.get("XLA_FLAGS", "")
os.environ.setdefault("MPLBACKEND", "Agg")

import jax  # noqa: E402
import pytest  # noqa: E402
from hypothesis import settings  # noqa: E402

if jax.__version_info__ < (0, 11):
    os.environ["XLA_FLAGS"] += " --xla_cpu_use_fusion_emitters=false"
jax.config.update("jax_enable_x64", True)
# Many test files compile the same programs, and the workers of one run share this folder.
if "JADMM_TEST_CACHE" not in os.environ:
    os.environ["JADMM_TEST_CACHE"] = tempfile.mkdtemp(prefix="jadmm-tests-")
    atexit.register(shutil.rmtree, os.environ["JADMM_TEST_CACHE"], ignore_errors=True)
jax.config.update("jax_compilation_cache_dir", os.environ["JADMM_TEST_CACHE"])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)
jax.config.update("jax_num_cpu_devices", 4)
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture
def without_x64():
    jax.config.update("jax_enable_x64", False)
    yield
    jax.config.update("jax_enable_x64", True)


@pytest.fixture
def no_band(monkeypatch):
    """Differences then stand for a sparse matrix whose rows form no chain."""
    monkeypatch.setattr("jadmm._linalg.banded.Band.of", lambda *_: None)


@pytest.fixture(scope="module", autouse=True)
def _release_compiled_programs():
    """Thousands of live kernels would exhaust the process's memory mappings."""
    yield
    jax.clear_caches()

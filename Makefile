PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint manual docs notebooks bench bench-quick sweep compare gpu-check accelerators

demo: $(VENV)/.demo
	$(BIN)/python examples/digits.py

test: $(VENV)/.test
	$(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist loadfile

lint: $(VENV)/.test $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Every example in the README, the docs, the docstrings and examples/.
manual: $(VENV)/.test
	$(BIN)/python -m pytest -q -n auto --maxprocesses 4 --doctest-modules -m "" jadmm tests/test_manual.py

docs: $(VENV)/.docs
	$(BIN)/mkdocs build --strict

# STORE=--store keeps the outputs in the files.
notebooks: $(VENV)/.bench $(VENV)/.dev
	$(BIN)/python notebooks/run.py $(STORE)

bench: $(VENV)/.bench
	$(BIN)/python -m benchmarks

bench-quick: $(VENV)/.bench
	$(BIN)/python -m benchmarks --quick

sweep: $(VENV)/.test
	$(BIN)/python -m benchmarks.sweep
	$(BIN)/python -m benchmarks.statuses

# QPS names a folder of Maros and Meszaros's files. RECORD=--record rewrites the baselines.
compare: $(VENV)/.bench
	$(BIN)/python -m benchmarks.compare $(if $(QPS),--folder $(QPS)) $(RECORD)

# The environment needs JAX's CUDA plug-in; OPTIONS=--small runs on a CPU too.
gpu-check: $(VENV)/.test $(VENV)/.bench
	$(BIN)/python -m benchmarks.gpu_check $(if $(QPS),--folder $(QPS)) $(OPTIONS)

# The TPU and GPU compilers, each in an environment of its own (0.6 and 6 GB), with no network.
OFFLINE ?= unshare --map-root-user --net env JAX_PLATFORMS=cpu TPU_SKIP_MDS_QUERY=1
accelerators: $(VENV)-tpu/.installed $(VENV)-cuda12/.installed
	$(OFFLINE) TPU_ACCELERATOR_TYPE=v5litepod-4 TPU_WORKER_HOSTNAMES=localhost TPU_WORKER_ID=0 \
		$(VENV)-tpu/bin/python -m benchmarks.accelerators tpu "$(ONLY)"
	$(OFFLINE) JAX_SKIP_CUDA_CONSTRAINTS_CHECK=1 \
		$(VENV)-cuda12/bin/python -m benchmarks.accelerators gpu "$(ONLY)"

$(VENV)-%/.installed:
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install -q -e . "jax[$*]"
	touch $@

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# One stamp for each extra that is installed.
$(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[$*]"
	touch $@

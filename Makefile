PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint manual notebooks bench bench-quick sweep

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

notebooks: $(VENV)/.bench $(VENV)/.dev
	$(BIN)/jupyter execute --timeout 1200 notebooks/*.ipynb

bench: $(VENV)/.bench
	$(BIN)/python -m benchmarks

bench-quick: $(VENV)/.bench
	$(BIN)/python -m benchmarks --quick

sweep: $(VENV)/.test
	$(BIN)/python -m benchmarks.sweep

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# One stamp for each extra that is installed.
$(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[$*]"
	touch $@

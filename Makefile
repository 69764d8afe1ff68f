# Each target sets up what it needs in $(VENV). For another Python:
#   make test PYTHON=python3.12 VENV=.venv312
PYTHON ?= python3
VENV ?= .venv
WORKERS ?= 2

BIN := $(VENV)/bin
PYTEST := $(BIN)/python -m pytest -n $(WORKERS) --dist loadfile

# Installs skip bytecode, so without a cache every test's subprocess compiles TensorFlow again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: run test test-slow lint bench

run: $(VENV)/.installed
	@TF_CPP_MIN_LOG_LEVEL=3 TF_ENABLE_ONEDNN_OPTS=0 $(BIN)/python examples/real_network.py

test: $(VENV)/.installed-test
	$(PYTEST)

test-slow: $(VENV)/.installed-test
	$(PYTEST) -m slow

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy ldstop_tf
	$(BIN)/lint-imports

bench: $(VENV)/.installed-bench
	$(BIN)/python -m benchmarks

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: setup.cfg pyproject.toml | $(BIN)/pip
	$(BIN)/python -m pip install -e .
	touch $@

$(VENV)/.installed-%: setup.cfg pyproject.toml | $(BIN)/pip
	$(BIN)/python -m pip install --no-compile -e ".[$*]"
	touch $@ $(VENV)/.installed

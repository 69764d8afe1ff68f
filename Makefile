# Each target sets up what it needs in $(VENV). For another Python:
#   make test PYTHON=python3.12 VENV=.venv312
PYTHON ?= python3
VENV ?= .venv
WORKERS ?= 2

BIN := $(VENV)/bin
PYTEST := $(BIN)/python -m pytest -n $(WORKERS) --dist loadfile

# Installs skip bytecode, so without a cache every test's subprocess compiles TensorFlow again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: run test test-slow test-oldest lint site gallery bench

run: $(VENV)/.installed
	@TF_CPP_MIN_LOG_LEVEL=3 TF_ENABLE_ONEDNN_OPTS=0 $(BIN)/python examples/real_network.py

test: $(VENV)/.installed-test
	$(PYTEST)

test-slow: $(VENV)/.installed-test
	$(PYTEST) -m slow

# Needs Python 3.11 or 3.12, for which those versions have wheels.
test-oldest:
	PIP_CONSTRAINT=$(CURDIR)/tools/oldest.txt $(MAKE) test VENV=.venv-oldest

site: $(VENV)/.installed-docs
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

gallery: $(VENV)/.installed
	$(BIN)/python tools/draw_gallery.py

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

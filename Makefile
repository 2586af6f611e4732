PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/pip install --quiet --disable-pip-version-check -c constraints.txt
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n 3 --dist worksteal
RUNNABLE := .venv/.runnable
READY := .venv/.ready
# The compiled package, which is built again whenever a source file changes, comes or goes.
PACKAGE := build/package
SOURCES := $(shell find allocator adapters -name __pycache__ -prune -o -type f -print | sort)
BUILT := $(PACKAGE)/.built-$(firstword $(shell cat $(SOURCES) pyproject.toml hatch_build.py | cksum))
COMPILED := PYTHONPATH=$(CURDIR)/$(PACKAGE) PYTHONSAFEPATH=1

.PHONY: demo test test-system test-interpreted bench fuzz lint check install compile

demo: $(RUNNABLE)
	$(BIN)/allocator demo

test: $(BUILT)
	$(COMPILED) $(BIN)/allocator --version
	$(COMPILED) $(PYTEST) -m 'not system' tests

# Clusters, other brokers, floods, the browser, deployment, installation and the public data.
test-system: $(BUILT)
	$(COMPILED) $(PYTEST) -m system tests

# The library's tests, its doctests and the engine's contracts, on the sources as they are.
test-interpreted: $(READY)
	$(PYTEST) --doctest-modules allocator tests/library tests/contracts/test_engine.py

# `make bench ONLY="replays latency"` runs some. All take about an hour.
bench: $(BUILT)
	$(PIP) -e '.[bench]'
	PYTHONPATH=$(CURDIR)/$(PACKAGE):$(CURDIR) $(BIN)/python -P -m tests.benchmarks $(ONLY)

# Coverage-guided, on the interpreted sources. `make fuzz ONLY=logs SECONDS=60` runs one target.
fuzz: $(READY)
	$(PIP) -e '.[fuzz]'
	$(BIN)/python -m tests.fuzz $(or $(SECONDS),600) $(ONLY)

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

check: lint test test-system test-interpreted

install: $(READY)

compile: $(BUILT)

$(RUNNABLE): pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(PIP) -e .
	touch $@

$(READY): $(RUNNABLE)
	$(PIP) -e '.[dev]'
	touch $@

$(BUILT): | $(READY)
	rm -rf $(PACKAGE)
	$(PIP) --no-deps --no-build-isolation --target $(PACKAGE) .
	touch $@

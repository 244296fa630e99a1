PYTHON ?= python3
BIN := .venv/bin
PYTEST := $(BIN)/pytest --dist worksteal

.PHONY: demo compile test test-all lint bench clean

demo: .venv/.runtime  ## A storm against a mock DSP, unprotected and then through the gateway
	$(BIN)/fairgate demo

compile: .venv/.dev  ## The request path, if it has changed. Without a C compiler it stays pure Python
	-$(BIN)/python -m gateway._compiled

test: .venv/.dev  ## The quick tests, four at a time, since many only wait
	$(PYTEST) -n 4 -m "not slow"

test-all: compile  ## The rest: long sweeps, real-time storms and browsers, and then the gateway again as compiled
	$(PYTEST) -n 3 -m slow
	$(PYTEST) -n 4 --compiled tests/gateway

lint: .venv/.dev  ## The linter, the type checker and the direction of imports
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/python tests/walls.py
	$(BIN)/lint-imports --no-cache

bench: compile  ## Beside nginx and HAProxy: see docs/performance.md
	$(BIN)/python -m loadtests.bench $(ARGS)

clean:
	rm -rf .venv .mypy_cache .pytest_cache .ruff_cache .hypothesis gateway/_compiled/_built

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.runtime: pyproject.toml | $(BIN)/python
	FAIRGATE_BUILD=python $(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/.dev: pyproject.toml | $(BIN)/python
	FAIRGATE_BUILD=python $(BIN)/python -m pip install --quiet --no-compile --editable ".[dev]"
	touch $@ .venv/.runtime

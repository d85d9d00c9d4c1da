PYTHON ?= python3
BIN := .venv/bin
READY := .venv/ready

.PHONY: run setup test lint test-slow test-cluster test-install bench

run: setup
	$(BIN)/dtmec run quick

setup: $(READY)

$(READY): pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --no-compile --constraint constraints.txt torch
	$(BIN)/pip install --quiet --no-compile --constraint constraints.txt --editable '.[dev]'
	@# pip would compile on one core, and every package's tests too. A few templates are not valid Python.
	@$(BIN)/python -m compileall -qq -j 0 -x '/site-packages/.*/(tests?|examples|benchmarks)/' .venv/lib || true
	touch $@

test: setup
	$(BIN)/pytest -n 2 --dist loadgroup

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

test-slow: setup
	$(BIN)/pytest -n 2 --dist loadgroup -m slow

test-cluster: setup
	$(BIN)/pytest -m cluster -s

test-install: setup
	$(BIN)/pytest -m install

bench: setup
	$(BIN)/python -m benchmarks $(ONLY)

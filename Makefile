PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/pip install --quiet --no-compile --constraint constraints.txt
# pip would compile on one core, and every package's tests too. A few templates are not valid Python.
COMPILE := $(BIN)/python -m compileall -qq -j 0 -x '/site-packages/.*/(tests?|examples|benchmarks)/' .venv/lib || true

.PHONY: run install setup test lint test-ray test-manual test-slow test-cluster test-install bench docs reference

run: install
	$(BIN)/dtmec run convergence_short

# What running needs.
install: .venv/installed

# The same, with the tools for tests, linters and the manual.
setup: .venv/ready

.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(INSTALL) torch
	$(INSTALL) --editable .
	@$(COMPILE)
	touch $@

.venv/ready: .venv/installed
	$(INSTALL) --editable '.[dev]'
	@$(COMPILE)
	touch $@

.venv/ready-for-benchmarks: .venv/ready
	$(INSTALL) --editable '.[bench]'
	touch $@

# Tests start many processes, and each would compile the package again where Python may write no bytecode.
test: setup
	$(BIN)/python -m compileall -q dtmec_ray
	$(BIN)/pytest -n 2 --dist loadgroup --durations 20

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/mypy --platform win32 --cache-dir .mypy_cache/win32
	$(BIN)/mypy --platform darwin --cache-dir .mypy_cache/darwin
	$(BIN)/lint-imports

# Any warning fails the build, and a broken link is one.
docs: setup
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env docs build/site

reference: setup
	$(BIN)/python docs/_sphinx/write_reference.py

test-ray: setup
	$(BIN)/pytest -n 2 --dist loadgroup --durations 10 -m ray

test-manual: setup
	$(BIN)/pytest -n 2 -m manual

test-slow: setup
	$(BIN)/pytest -n 2 --dist loadgroup -m slow

test-cluster: setup
	$(BIN)/pytest -m cluster -s

test-install: setup
	$(BIN)/pytest -m install

bench: .venv/ready-for-benchmarks
	$(BIN)/python -m benchmarks $(ONLY)

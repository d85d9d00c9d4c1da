PYTHON ?= python3
BIN := .venv/bin
READY := .venv/ready

.PHONY: run setup test lint test-cluster test-install bench

run: setup
	$(BIN)/dtmec run quick

setup: $(READY)

$(READY): pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt torch
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[dev]'
	touch $@

test: setup
	$(BIN)/pytest -n 2 --dist loadgroup

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

test-cluster: setup
	$(BIN)/pytest -m cluster -s

test-install: setup
	$(BIN)/pytest -m install

bench: setup
	$(BIN)/python -m benchmarks $(ONLY)

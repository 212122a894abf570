# Each target first installs what it needs into .venv.
PYTHON ?= python3
BIN = .venv/bin

.PHONY: check test quick lint benchmark

check: .venv/installed
	$(BIN)/mdpvalidate check fig8

test: lint
	$(BIN)/pytest -q -n auto --dist worksteal

quick: lint
	$(BIN)/pytest -q -n auto --dist worksteal -m 'not slow'

lint: .venv/installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

benchmark: .venv/installed-test
	$(BIN)/python benchmarks/run.py

.venv/installed: setup.cfg
	$(PYTHON) -m venv .venv
	$(BIN)/pip install -q -e .
	touch $@

.venv/installed-test: setup.cfg
	$(PYTHON) -m venv .venv
	$(BIN)/pip install -q -e '.[test]'
	touch $@ .venv/installed

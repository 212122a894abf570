# Each target first installs what it needs into .venv.
PYTHON ?= python3
BIN = .venv/bin

.PHONY: check test quick lint compiled oldest benchmark

check: .venv/installed
	$(BIN)/mdpvalidate check fig8

test: lint compiled
	$(BIN)/pytest -q -n auto --dist worksteal

quick: lint compiled
	$(BIN)/pytest -q -n auto --dist worksteal -m 'not slow'

lint: .venv/installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Many tests start a process, and each would else compile the packages if bytecode is not kept.
compiled: .venv/installed-test
	$(BIN)/python -m compileall -q mdpbuild validate

# The quick tests, with each dependency at the lowest version that setup.cfg allows.
oldest:
	$(PYTHON) -m venv --clear .venv/oldest
	$(PYTHON) tests/support/oldest.py > .venv/oldest/constraints.txt
	.venv/oldest/bin/pip install -q -c .venv/oldest/constraints.txt -e '.[test]'
	.venv/oldest/bin/pytest -q -n auto --dist worksteal -m 'not slow'

benchmark: .venv/installed-benchmark
	$(BIN)/python benchmarks/run.py

.venv/installed: setup.cfg
	$(PYTHON) -m venv .venv
	$(BIN)/pip install -q -e .
	touch $@

.venv/installed-test: setup.cfg
	$(PYTHON) -m venv .venv
	$(BIN)/pip install -q -e '.[test]'
	touch $@ .venv/installed

.venv/installed-benchmark: setup.cfg
	$(PYTHON) -m venv .venv
	$(BIN)/pip install -q -e '.[benchmark]'
	touch $@ .venv/installed-test .venv/installed

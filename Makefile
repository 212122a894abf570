# Each target first installs what it needs into .venv.
PYTHON ?= python3
BIN = .venv/bin

# Only what is imported gets compiled, and is then kept. That halves the time to install.
INSTALL = $(BIN)/pip install -q --no-compile -e
unexport PYTHONDONTWRITEBYTECODE

# The tests fill every core already.
PYTEST = OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n auto --dist worksteal

.PHONY: check test quick lint oldest benchmark

check: .venv/installed
	$(BIN)/mdpvalidate check fig8

test: lint
	$(PYTEST)

quick: lint
	$(PYTEST) -m 'not slow'

lint: .venv/installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# The quick tests, with each dependency at the lowest version that setup.cfg allows.
oldest:
	$(PYTHON) -m venv --clear .venv/oldest
	$(PYTHON) tests/support/oldest.py > .venv/oldest/constraints.txt
	.venv/oldest/bin/pip install -q -c .venv/oldest/constraints.txt -e '.[test]'
	.venv/oldest/bin/pytest -q -n auto --dist worksteal -m 'not slow'

benchmark: .venv/installed-benchmark
	$(BIN)/python benchmarks/run.py $(ONLY)

.venv/installed: setup.cfg
	$(PYTHON) -m venv .venv
	$(INSTALL) .
	touch $@

.venv/installed-test: setup.cfg
	$(PYTHON) -m venv .venv
	$(INSTALL) '.[test]'
	touch $@ .venv/installed

.venv/installed-benchmark: setup.cfg
	$(PYTHON) -m venv .venv
	$(INSTALL) '.[benchmark]'
	touch $@ .venv/installed-test .venv/installed

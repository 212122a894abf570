# Each target first installs what it needs into .venv.
PYTHON ?= python3
BIN = .venv/bin

# An older Python is refused before it can leave a .venv behind.
TOO_OLD = mdpbuild needs Python 3.11 or later. Name one, as in: make check PYTHON=python3.12
VENV = $(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "$(TOO_OLD)" or 0)' \
	&& $(PYTHON) -m venv

# Only what is imported gets compiled, and is then kept. That halves the time to install.
INSTALL = $(BIN)/pip install -q --no-compile -e
unexport PYTHONDONTWRITEBYTECODE

# The tests fill every core already.
PYTEST = OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n auto --dist worksteal

.PHONY: check test quick lint oldest benchmark docs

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
	$(VENV) --clear .venv/oldest
	$(PYTHON) tests/support/oldest.py > .venv/oldest/constraints.txt
	.venv/oldest/bin/pip install -q -c .venv/oldest/constraints.txt -e '.[test]'
	.venv/oldest/bin/pytest -q -n auto --dist worksteal -m 'not slow'

benchmark: .venv/installed-benchmark
	$(BIN)/python benchmarks/run.py $(ONLY)

docs: .venv/installed-docs
	$(BIN)/python docs/site/build.py

.venv/installed: setup.cfg
	$(VENV) .venv
	$(INSTALL) .
	touch $@

.venv/installed-docs: setup.cfg
	$(VENV) .venv
	$(INSTALL) '.[docs]'
	touch $@ .venv/installed

.venv/installed-test: setup.cfg
	$(VENV) .venv
	$(INSTALL) '.[test]'
	touch $@ .venv/installed-docs .venv/installed

.venv/installed-benchmark: setup.cfg
	$(VENV) .venv
	$(INSTALL) '.[benchmark]'
	touch $@ .venv/installed-test .venv/installed-docs .venv/installed

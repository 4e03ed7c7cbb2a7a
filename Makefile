PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check
# One BLAS thread each, since the tests already use every core. Many start Python, which needs its bytecode.
# A worker keeps to its own half of the tests, so that few kernels are compiled twice.
# The tutorial is run by release-check.
PYTEST := OPENBLAS_NUM_THREADS=1 PYTHONDONTWRITEBYTECODE= $(BIN)/python -m pytest -n auto --maxprocesses 4 \
	--dist worksteal --ignore tests/notebook/test_tutorial.py

.PHONY: demo test test-slow lint docs bench simulations release-check clean

demo: $(VENV)/.installed
	@mkdir -p demo
	@$(BIN)/fstensor run fstensor/data/examples/poison_modified.csv --formula "time ~ poison + treatment" \
		--output demo/poison.nc --plot demo/fan.png --report demo/report.html

test: $(VENV)/.installed-dev
	$(PYTEST) -m "not slow" $(ARGS)

test-slow: $(VENV)/.installed-dev
	$(PYTEST) -m slow $(ARGS)

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.installed-dev
	$(BIN)/python -m mkdocs build --strict

bench: $(VENV)/.installed-dev
	$(BIN)/python -m tests.benchmarks $(ARGS)

simulations: $(VENV)/.installed-dev
	$(BIN)/python -m tests.simulations $(ARGS)

release-check: $(VENV)/.installed-dev
	PYTHON=$(abspath $(BIN)/python) bash .ci/release-check

clean:
	rm -rf $(VENV) demo site

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit("fstensor needs Python 3.11 or later: set PYTHON=" if sys.version_info < (3, 11) else 0)'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(INSTALL) --editable .
	@touch $@

$(VENV)/.installed-dev: pyproject.toml | $(BIN)/python
	$(INSTALL) --editable '.[dev]'
	@touch $@ $(VENV)/.installed

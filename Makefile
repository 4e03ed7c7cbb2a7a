PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check
# One BLAS thread each, since the tests already use every core. Many start Python, which needs its bytecode.
# A worker keeps to its own half of the tests, so that few kernels are compiled twice.
# The tutorial is run by release-check.
PYTEST_IN = OPENBLAS_NUM_THREADS=1 PYTHONDONTWRITEBYTECODE= $(1)/bin/python -m pytest -n auto --maxprocesses 4 \
	--dist worksteal --ignore tests/notebook/test_tutorial.py
PYTEST := $(call PYTEST_IN,$(VENV))
# Every warning is an error, but for those that fstensor gives about the tests' own data,
# and a harmless one from compiled libraries that NumPy itself hides.
STRICT := -m "not slow" -W error -W default::fstensor.FstensorWarning \
	-W "ignore:numpy.ndarray size changed"
LOWEST := $(VENV)-lowest
NEWEST := $(VENV)-newest

.PHONY: demo test test-slow test-lowest test-newest lint docs bench simulations release-check clean

demo: $(VENV)/.installed
	@mkdir -p demo
	@$(BIN)/fstensor run fstensor/data/examples/poison_modified.csv --formula "time ~ poison + treatment" \
		--output demo/poison.nc --plot demo/fan.png --report demo/report.html

test: $(VENV)/.installed-dev
	$(PYTEST) -m "not slow" $(ARGS)

test-slow: $(VENV)/.installed-dev
	$(PYTEST) -m slow $(ARGS)

# The oldest release of each library that pyproject.toml allows. The extra `matlab` would raise NumPy and SciPy.
# The oldest Matplotlib calls names that pyparsing has since deprecated, and the oldest xarray cannot read
# through zarr 3.1.
test-lowest:
	$(PYTHON) -m venv --clear $(LOWEST)
	$(LOWEST)/bin/python -m pip install --quiet --disable-pip-version-check uv
	$(LOWEST)/bin/uv pip compile --quiet --python $(LOWEST) --resolution lowest-direct \
		--extra distributed --extra sklearn --output-file $(LOWEST)/lowest.txt pyproject.toml
	$(LOWEST)/bin/uv pip install --quiet --python $(LOWEST) --constraint $(LOWEST)/lowest.txt --editable '.[test]' 'zarr<3.1'
	$(call PYTEST_IN,$(LOWEST)) $(STRICT) -W ignore::pyparsing.warnings.PyparsingDeprecationWarning $(ARGS)

# Give the newest Python for which the libraries have wheels, as in `make test-newest PYTHON=python3.13`.
test-newest:
	$(PYTHON) -m venv --clear $(NEWEST)
	$(NEWEST)/bin/python -m pip install --quiet --disable-pip-version-check uv
	$(NEWEST)/bin/uv pip install --quiet --python $(NEWEST) --upgrade --editable '.[test]'
	$(call PYTEST_IN,$(NEWEST)) $(STRICT) $(ARGS)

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
	rm -rf $(VENV) $(LOWEST) $(NEWEST) demo site

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit("fstensor needs Python 3.11 or later: set PYTHON=" if sys.version_info < (3, 11) else 0)'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(INSTALL) --editable .
	@touch $@

$(VENV)/.installed-dev: pyproject.toml | $(BIN)/python
	$(INSTALL) --editable '.[dev]'
	@touch $@ $(VENV)/.installed

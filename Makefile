PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# Each core has a process of its own, so the linear algebra gains nothing from threads.
PYTEST := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n auto --dist worksteal

FIRST ?= 0
LENGTH = $(if $(COUNT),--count $(COUNT)) $(if $(SECONDS),--seconds $(SECONDS))

.PHONY: verify test test-slow lint notebooks benchmarks stress stress-coverage

verify: $(VENV)/.installed
	$(BIN)/freshopt verify

test: $(VENV)/.installed-dev
	$(PYTEST) -m "not slow"

test-slow: $(VENV)/.installed-dev
	$(PYTEST) -m slow

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

notebooks: $(VENV)/.installed-dev
	PATH="$(abspath $(BIN)):$$PATH" $(PYTEST) --nbmake notebooks

benchmarks: $(VENV)/.installed-dev
	$(BIN)/python benchmarks/run.py --write

stress: $(VENV)/.installed-dev
	$(BIN)/python tests/stress $(LENGTH) --first $(FIRST)

# Without Numba's compiler, so that the lines of the compiled search are seen too.
stress-coverage: $(VENV)/.installed-dev
	-NUMBA_DISABLE_JIT=1 $(BIN)/coverage run --data-file=$(VENV)/coverage --source=freshopt \
		tests/stress --jobs 1 --count $(or $(COUNT),3000) --first $(FIRST)
	$(BIN)/coverage report --data-file=$(VENV)/coverage --show-missing --skip-covered \
		--include='freshopt/methods/*,freshopt/formulations/*,freshopt/solvers/*'

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("freshopt needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	@touch $@

$(VENV)/.installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e '.[dev]'
	@touch $@ $(VENV)/.installed

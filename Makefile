# Each target installs what it needs into $(VENV). Python 3.11 gets PyMC 5; later ones get PyMC 6.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
export OPENBLAS_NUM_THREADS = 1
export MPLBACKEND = agg

.PHONY: demo test test-slow test-avx2 test-oldest lint examples paper docs bench clean

demo: $(VENV)/.base
	$(BIN)/python examples/demo.py

test: $(VENV)/.with-test
	$(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist worksteal -m "not slow"

# Long samplers, killed processes and earlier releases.
test-slow: $(VENV)/.with-test
	$(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist worksteal -m slow

# The kernel's own tests, on code for a processor without AVX-512.
test-avx2: $(VENV)/.with-test
	NUMBA_CPU_NAME=haswell $(BIN)/python -m pytest -q -n auto --maxprocesses 4 \
		tests/compiler/test_native_functions.py tests/compiler/test_operations.py \
		tests/filters/test_non_gaussian.py

# Every dependency at the lower bound that pyproject.toml declares. Run it when one changes.
test-oldest:
	$(PYTHON) -m venv .venv-oldest
	$(PYTHON) .ci/lower_bounds.py >.venv-oldest/constraints.txt
	.venv-oldest/bin/python -m pip install -q -c .venv-oldest/constraints.txt -e ".[test]"
	.venv-oldest/bin/python -m pytest -q -n auto --maxprocesses 4 -W ignore::DeprecationWarning

lint: $(VENV)/.with-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

examples: demo $(VENV)/.with-examples
	$(BIN)/python examples/finance.py
	$(BIN)/python examples/ecology.py
	$(BIN)/python examples/recessions.py
	$(BIN)/python examples/cholera.py --quick
	$(BIN)/python examples/measles.py
	env -u MPLBACKEND $(BIN)/jupyter-execute examples/epidemic.ipynb --output ../output/epidemic

DATA_SETS ?= 20
paper: $(VENV)/.with-examples
	$(BIN)/python examples/paper/noise.py
	$(BIN)/python examples/paper/linear.py
	$(BIN)/python examples/paper/volatility.py
	$(BIN)/python examples/paper/repeated.py --data-sets $(DATA_SETS)

docs: $(VENV)/.with-docs
	$(BIN)/mkdocs build --strict

BENCHMARKS ?= kalman gradients filter_speed filter_choice optimisers mcmc nuts optimiser_overhead search_stages many_parameters panels interval_coverage published_models
bench: $(VENV)/.with-bench
	for name in $(BENCHMARKS); do $(BIN)/python benchmarks/$$name.py || exit; done

clean:
	rm -rf .venv .venv-* dist output site

$(VENV)/.base: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install -q -e .
	touch $@

$(VENV)/.with-%: $(VENV)/.base
	$(BIN)/python -m pip install -q -e ".[$*]"
	touch $@

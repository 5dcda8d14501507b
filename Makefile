# Each target installs what it needs into $(VENV). Python 3.11 gets PyMC 5; later ones get PyMC 6.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
export OPENBLAS_NUM_THREADS = 1
export MPLBACKEND = agg

.PHONY: demo test lint examples paper docs bench clean

demo: $(VENV)/.base
	$(BIN)/python examples/demo.py

test: $(VENV)/.with-test
	$(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist worksteal

lint: $(VENV)/.with-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

examples: demo $(VENV)/.with-examples
	$(BIN)/python examples/finance.py
	$(BIN)/python examples/ecology.py
	env -u MPLBACKEND $(BIN)/jupyter-execute examples/epidemic.ipynb --output ../output/epidemic

DATA_SETS ?= 20
paper: $(VENV)/.with-examples
	$(BIN)/python examples/paper/noise.py
	$(BIN)/python examples/paper/linear.py
	$(BIN)/python examples/paper/volatility.py
	$(BIN)/python examples/paper/repeated.py --data-sets $(DATA_SETS)

docs: $(VENV)/.with-docs
	$(BIN)/mkdocs build --strict

BENCHMARKS ?= filter_speed filter_choice optimisers mcmc optimiser_overhead many_parameters interval_coverage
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

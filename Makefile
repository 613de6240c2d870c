# Each target makes the virtual environment that it needs, under .venv/.
PYTHON ?= python3
BIN = .venv/bin
OLDEST_PYOMO = $(shell sed -n 's/^ *pyomo>=//p' setup.cfg)

# Tests run side by side, and threads of the linear algebra would only get in their way.
PYTEST = PATH="$(CURDIR)/$(BIN):$$PATH" OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n auto

# The tests in which the version of Pyomo can matter.
MEET_PYOMO = $(addprefix tests/,modeling formulation transforms subsolvers test_import.py \
	scbp/test_subproblem_model.py test_release.py \
	evaluation/test_walker.py evaluation/test_external.py sets/reading/test_sets_input.py \
	sets/test_sets_pyros.py solver/test_interfaces.py solver/test_results.py)

.PHONY: rope test test-oldest lint docs outputs bench scaling check-install clean

rope: .venv/core
	$(BIN)/python -m pyomo_robust.examples.rope

test: .venv/test
	$(PYTEST)

# The tests that meet Pyomo, with the oldest version that setup.cfg allows first on the path.
test-oldest: .venv/test .venv/oldest
	PYTHONPATH="$(CURDIR)/.venv/oldest" $(BIN)/python -c \
		"import pyomo.version as v; assert v.version == '$(OLDEST_PYOMO)', v.version"
	PYTHONPATH="$(CURDIR)/.venv/oldest" $(PYTEST) $(MEET_PYOMO)

lint: .venv/lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/docs
	$(BIN)/mkdocs build --strict

# What the lessons and the pages print and draw is stored with them.
outputs: .venv/test
	$(BIN)/python examples/refresh.py
	$(BIN)/python examples/rope_picture.py

BENCH = PATH="$$PATH:$(CURDIR)/.venv-ipopt/bin" $(BIN)/python

bench: .venv/bench
	$(BENCH) benchmarks/run.py $(GROUPS)

scaling: .venv/bench
	$(BENCH) benchmarks/scaling.py

check-install:
	PYTHON="$(PYTHON)" bash .ci/check-install

clean:
	rm -rf .venv .venv-ipopt build dist site *.egg-info

.venv/core: setup.cfg
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/test .venv/lint: EXTRAS = test,lint,plots,idaes,gurobi,scip,dask
.venv/docs: EXTRAS = docs
.venv/bench: EXTRAS = bench,dask,plots
.venv/test .venv/lint .venv/docs .venv/bench: .venv/core
	$(BIN)/pip install --quiet --editable ".[$(EXTRAS)]"
	touch $@

.venv/oldest: .venv/core
	rm -rf $@
	$(BIN)/pip install --quiet --no-deps --target $@ "pyomo==$(OLDEST_PYOMO)"

# Only CI and the benchmarks need this.
.venv-ipopt/bin/ipopt:
	micromamba create --yes --quiet --prefix "$(CURDIR)/.venv-ipopt" --channel conda-forge ipopt

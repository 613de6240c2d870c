# Each target makes the virtual environment that it needs, under .venv/.
PYTHON ?= python3
BIN = .venv/bin
OLDEST_PYOMO = $(shell sed -n 's/^ *pyomo>=//p' setup.cfg)

# Tests run side by side, and threads of the linear algebra would only get in their way.
PYTEST = PATH="$(CURDIR)/$(BIN):$$PATH" OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n auto

NUMERICAL = notebooks parallel rope sip upper_level mathematics endings geometry intervals proof* plots \
	sweep validate counterpart sets model_kinds_sets examples

.PHONY: rope test test-oldest lint docs bench check-install clean

rope: .venv/core
	$(BIN)/python -m pyomo_robust.examples.rope

test: .venv/test
	$(PYTEST)

# The tests that meet Pyomo, with the oldest version that setup.cfg allows first on the path.
test-oldest: .venv/test .venv/oldest
	PYTHONPATH="$(CURDIR)/.venv/oldest" $(BIN)/python -c \
		"import pyomo.version as v; assert v.version == '$(OLDEST_PYOMO)', v.version"
	PYTHONPATH="$(CURDIR)/.venv/oldest" $(PYTEST) $(NUMERICAL:%=--ignore-glob="tests/*test_%.py")

lint: .venv/lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/docs
	$(BIN)/mkdocs build --strict

bench: .venv/bench
	$(BIN)/python benchmarks/run.py $(GROUPS)

check-install:
	PYTHON="$(PYTHON)" bash .ci/check-install

clean:
	rm -rf .venv build dist site *.egg-info

.venv/core: setup.cfg
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/test .venv/lint: EXTRAS = test,lint,plots,idaes,gurobi,scip,dask
.venv/docs: EXTRAS = docs
.venv/bench: EXTRAS = bench,dask
.venv/test .venv/lint .venv/docs .venv/bench: .venv/core
	$(BIN)/pip install --quiet --editable ".[$(EXTRAS)]"
	touch $@

.venv/oldest: .venv/core
	rm -rf $@
	$(BIN)/pip install --quiet --no-deps --target $@ "pyomo==$(OLDEST_PYOMO)"

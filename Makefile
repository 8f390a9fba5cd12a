# Each target sets up what it needs in .venv; only Python 3.11 or later is required.
PYTHON ?= python3
# PaCAL needs NumPy 1.23, which stops at Python 3.11.
PACAL_PYTHON ?= python3.11
NOTEBOOKS ?= notebooks/*.ipynb
BIN := .venv/bin
export OPENBLAS_NUM_THREADS := 1

.PHONY: demo test test-slow test-exhaustive lint notebooks docs dist sweep inference bench

demo: .venv/has-data
	$(BIN)/python docs/demo.py

test: .venv/has-dev
	$(BIN)/python -m pytest -n 2 --dist loadfile -m "not slow and not exhaustive"

test-slow: .venv/has-dev
	$(BIN)/python -m pytest -n 2 -m "slow and not exhaustive"

test-exhaustive: .venv/has-dev
	$(BIN)/python -m pytest -n 2 -m exhaustive

lint: .venv/has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Add NOTEBOOK_FLAGS=--inplace to store the new outputs.
notebooks: .venv/has-dev
	ls -r $(NOTEBOOKS) | PATH="$(CURDIR)/$(BIN):$$PATH" \
		xargs -n 1 -P 2 jupyter execute --timeout=900 $(NOTEBOOK_FLAGS)

docs: .venv/has-dev
	$(BIN)/mkdocs build --strict

dist: .venv/has-dev
	$(BIN)/python -m build

sweep: .venv/has-dev
	$(BIN)/python -m tests.sweep
	$(BIN)/python -m tests.sweep_methods
	$(BIN)/python -m tests.compositions
	$(BIN)/python -m tests.sweep_scipy

inference: .venv/has-dev
	$(BIN)/python -m tests.inference

bench: .venv/has-test .venv-pacal/ready .venv-gx2/ready .venv-aggregate/ready .venv-openturns/ready
	$(BIN)/python -m benchmarks.peers .venv-pacal/bin/python
	$(BIN)/python -m benchmarks.waiting
	$(BIN)/python -m benchmarks.scaling .venv-gx2/bin/python .venv-aggregate/bin/python
	$(BIN)/python -m benchmarks.dependence .venv-openturns/bin/python
	$(BIN)/python -m benchmarks.accelerator
	$(BIN)/python -m benchmarks.dynamics
	$(BIN)/python -m benchmarks.hankel

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@

.venv-pacal/ready:
	$(PACAL_PYTHON) -m venv .venv-pacal
	.venv-pacal/bin/pip install --quiet numpy==1.23.5 scipy==1.10.1 "matplotlib<3.8" sympy cython setuptools wheel
	.venv-pacal/bin/pip install --quiet --no-build-isolation --no-deps pacal==1.6.1
	touch $@

.venv-gx2/ready .venv-aggregate/ready .venv-openturns/ready: .venv-%/ready:
	$(PYTHON) -m venv .venv-$*
	.venv-$*/bin/pip install --quiet numpy $*
	touch $@

PYTHON ?= python3
VENV ?= .venv
LOWEST ?= build/lowest
AQC := build/aqc
SCRIPTS := $(if $(filter Windows_NT,$(OS)),Scripts,bin)
BIN := $(VENV)/$(SCRIPTS)
DEMO_READY := $(VENV)/.demo-installed
READY := $(VENV)/.installed
PYTEST := $(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist worksteal

.PHONY: demo test test-slow test-all test-lowest lint docs notebooks aqc bench

demo: $(DEMO_READY)
	$(BIN)/python -m demos.prepare

test: $(READY)
	$(PYTEST)

test-slow: $(READY)
	$(PYTEST) -m slow

test-all: test test-slow

# Each of pyproject.toml's requirements at its lower bound, in an environment of its own.
# Old libraries call what their newest dependencies deprecate.
test-lowest:
	test -d $(LOWEST)/$(SCRIPTS) || $(PYTHON) -m venv $(LOWEST)
	$(LOWEST)/$(SCRIPTS)/python tests/lowest.py > $(LOWEST)/requirements.txt
	$(LOWEST)/$(SCRIPTS)/python -m pip install --quiet -r $(LOWEST)/requirements.txt
	$(subst $(VENV),$(LOWEST),$(PYTEST)) -W ignore::DeprecationWarning

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: $(READY)
	$(BIN)/python -m sphinx --quiet --fresh-env --fail-on-warning -d build/doctrees docs build/site

notebooks: docs
	$(BIN)/jupyter-execute docs/generated/*.ipynb

aqc: $(AQC)/.installed

bench: $(READY) aqc
	$(BIN)/python -m benchmarks

# The demo imports few of the files that it installs, so those are compiled only when imported.
$(DEMO_READY): requirements-demo.txt pyproject.toml pl_mpsprep/_version.py
	test -d $(BIN) || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --no-compile -r requirements-demo.txt -e .
	touch $@

$(READY): requirements-demo.txt requirements-dev.txt pyproject.toml pl_mpsprep/_version.py
	test -d $(BIN) || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet -r requirements-dev.txt -e .
	touch $(DEMO_READY) $@

# The benchmarks run AQC-Tensor in an environment of its own, with an older JAX and quimb.
$(AQC)/.installed: requirements-aqc.txt
	test -d $(AQC)/$(SCRIPTS) || $(PYTHON) -m venv $(AQC)
	$(AQC)/$(SCRIPTS)/python -m pip install --quiet --no-compile -r requirements-aqc.txt
	touch $@

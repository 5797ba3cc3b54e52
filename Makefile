PYTHON ?= python3
VENV ?= .venv
LOWEST ?= build/lowest
READY := $(VENV)/.installed
PYTEST := $(VENV)/bin/python -m pytest -q -n auto --maxprocesses 4 --dist worksteal

.PHONY: demo test test-slow test-all test-lowest lint docs notebooks bench

demo: $(READY)
	$(VENV)/bin/python -m demos.prepare

test: $(READY)
	$(PYTEST)

test-slow: $(READY)
	$(PYTEST) -m slow

test-all: test test-slow

# Each of pyproject.toml's requirements at its lower bound, in an environment of its own.
# Old libraries call what their newest dependencies deprecate.
test-lowest:
	test -x $(LOWEST)/bin/python || $(PYTHON) -m venv $(LOWEST)
	$(LOWEST)/bin/python tests/lowest.py > $(LOWEST)/requirements.txt
	$(LOWEST)/bin/python -m pip install --quiet -r $(LOWEST)/requirements.txt
	$(subst $(VENV),$(LOWEST),$(PYTEST)) -W ignore::DeprecationWarning

lint: $(READY)
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy
	$(VENV)/bin/lint-imports --no-cache

docs: $(READY)
	$(VENV)/bin/python -m sphinx --quiet --fresh-env --fail-on-warning -d build/doctrees docs build/site

notebooks: docs
	$(VENV)/bin/jupyter-execute docs/generated/*.ipynb

bench: $(READY)
	$(VENV)/bin/python -m benchmarks

$(READY): requirements-dev.txt pyproject.toml
	test -x $(VENV)/bin/python || $(PYTHON) -m venv $(VENV)
	$(VENV)/bin/python -m pip install --quiet -r requirements-dev.txt -e .
	touch $@

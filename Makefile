PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin
SOURCES := pyproject.toml setup.py $(wildcard cython_ext/*)

# cython-lint and the demo look for programs on the path.
export PATH := $(CURDIR)/$(BIN):$(PATH)

.PHONY: demo test test-library test-cluster test-command lint clean

# Index some music and identify noisy clips of it. MUSIC=folder uses yours.
demo: $(VENV)/installed
	$(BIN)/python tools/demo.py $${MUSIC:+"$$MUSIC"}

test: $(VENV)/installed-dev
	$(MAKE) --jobs 2 --output-sync --no-print-directory test-library test-cluster test-command

test-library:
	$(BIN)/python -m pytest --quiet --ignore tests/cluster --ignore tests/cli

test-cluster:
	$(BIN)/python -m pytest --quiet tests/cluster

test-command:
	$(BIN)/python -m pytest --quiet tests/cli

lint: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/cython-lint cython_ext
	$(BIN)/mypy

clean:
	rm -rf $(VENV) build dist *.egg-info fpdb/_kernels/*.so

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed: $(SOURCES) | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/installed-dev: $(SOURCES) | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	touch $@ $(VENV)/installed

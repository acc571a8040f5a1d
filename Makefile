PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin
LOWEST := build/lowest
PACKAGING := build/packaging
SOURCES := pyproject.toml setup.py $(wildcard cython_ext/*)

# cython-lint and the demo look for programs on the path.
export PATH := $(CURDIR)/$(BIN):$(PATH)

# The tests start hundreds of processes, and each would compile fpdb's modules anew.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-library test-kinds test-cluster test-command test-lowest test-windows test-arm lint clean
.PHONY: wheel build-macos check-msvc

# Index some music and identify noisy clips of it. MUSIC=folder uses yours.
demo: $(VENV)/installed
	$(BIN)/python tools/demo.py $${MUSIC:+"$$MUSIC"}

test: $(VENV)/installed-dev
	$(MAKE) --jobs 2 --output-sync --no-print-directory test-library test-cluster test-kinds test-command

test-library:
	$(BIN)/python -m pytest --quiet --ignore tests/kinds --ignore tests/cluster --ignore tests/cli

test-kinds:
	$(BIN)/python -m pytest --quiet tests/kinds

test-cluster:
	$(BIN)/python -m pytest --quiet tests/cluster

test-command:
	$(BIN)/python -m pytest --quiet tests/cli

# The tests, with the lowest version of each requirement that has a lower bound, those of the build included.
# They run in a copy of the project, to keep its kernels apart. TESTS=tests/cli passes arguments to pytest.
test-lowest: $(LOWEST)/bin/uv
	rm -rf $(LOWEST)/source $(LOWEST)/versions.txt && mkdir $(LOWEST)/source
	git ls-files --cached --others --exclude-standard | tar -cf - -T - | tar -xf - -C $(LOWEST)/source
	grep -oE '"[[:alnum:]._-]+>=[^"]+"' pyproject.toml | tr -d '"' > $(LOWEST)/bounds.txt
	cd $(LOWEST) && . bin/activate \
	&& uv pip compile bounds.txt --resolution lowest-direct --no-deps --no-annotate --no-header -o versions.txt \
	&& uv pip install --quiet -c versions.txt --build-constraints versions.txt --editable './source[dev]' \
	&& cd source && python -m pytest --quiet $(TESTS)

# The sdist and this machine's wheel, in dist/. .github/workflows/wheels.yml builds those of all systems.
wheel: $(PACKAGING)/installed
	. $(PACKAGING)/bin/activate && python -m tools.platforms.wheel

# These two need micromamba, which fetches the Python headers of the other system.
build-macos: $(PACKAGING)/bin/python-zig
	$(PACKAGING)/bin/python -m tools.platforms.macos

check-msvc: $(PACKAGING)/bin/python-zig
	$(PACKAGING)/bin/python -m tools.platforms.msvc

# The tests but for the cluster's, under Wine and under QEMU. They install Debian's packages if these are missing.
test-windows test-arm: test-%: $(VENV)/installed-dev
	$(BIN)/python -m tools.platforms.$* $(if $(TESTS),-m pytest $(TESTS))

lint: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/cython-lint cython_ext
	$(BIN)/mypy

clean:
	rm -rf $(VENV) build dist *.egg-info fpdb/_kernels/*.so

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(LOWEST)/bin/uv:
	$(PYTHON) -m venv $(LOWEST)
	$(LOWEST)/bin/python -m pip install --quiet uv

$(PACKAGING)/installed:
	$(PYTHON) -m venv $(PACKAGING)
	$(PACKAGING)/bin/python -m pip install --quiet --upgrade auditwheel build Cython patchelf setuptools
	touch $@

$(PACKAGING)/bin/python-zig: | $(PACKAGING)/installed
	$(PACKAGING)/bin/python -m pip install --quiet ziglang

$(VENV)/installed: $(SOURCES) | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/installed-dev: $(SOURCES) | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	touch $@ $(VENV)/installed

PYTHON ?= python3
VENV ?= .venv
FLOORS ?= $(VENV)/floors

.PHONY: demo test test-floors kernels lint install

demo: install
	$(VENV)/bin/torchbss demo

test: install
	$(VENV)/bin/python -m pytest --numprocesses=2 --dist=loadgroup

# The tests, with each dependency at the oldest release that pyproject.toml admits. TESTS narrows them.
test-floors: $(FLOORS)/.installed
	NUMBA_CACHE_DIR=$(abspath $(FLOORS))/kernels $(FLOORS)/bin/python -m pytest $(TESTS)

# Compile the Triton kernels for sm_80 and sm_90, which takes no GPU, and fail if one spills registers.
kernels: install
	$(VENV)/bin/python tests/room/fused/compile_kernels.py

lint: install
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy

install: $(VENV)/.installed

$(VENV)/.installed: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("Python 3.11 or later is needed: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)
	$(VENV)/bin/python -m pip install --disable-pip-version-check --editable ".[dev]"
	touch $@

$(FLOORS)/.installed: pyproject.toml
	$(PYTHON) -m venv --clear $(FLOORS)
	$(FLOORS)/bin/python -m pip install --disable-pip-version-check uv
	$(FLOORS)/bin/uv pip compile --quiet --python $(FLOORS) --resolution lowest-direct --output-file $(FLOORS)/floors.txt $<
	$(FLOORS)/bin/uv pip install --python $(FLOORS) --constraint $(FLOORS)/floors.txt --editable ".[dev]"
	touch $@

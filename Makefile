PYTHON ?= python3
VENV ?= .venv

.PHONY: demo test lint install

demo: install
	$(VENV)/bin/torchbss demo

test: install
	$(VENV)/bin/python -m pytest --numprocesses=2 --dist=loadgroup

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

PYTHON ?= python3
VENV := .venv/bin

.PHONY: run test lint install

run: install  ## Every experiment for one seed, and the report; ARGS="..." goes to reproduce
	$(VENV)/dynlearn reproduce $(ARGS)

test: install
	$(VENV)/pytest -n 2

lint: install
	$(VENV)/ruff check .
	$(VENV)/ruff format --check .
	$(VENV)/mypy

install: .venv/installed

.venv/installed: pyproject.toml
	test -x $(VENV)/python || $(PYTHON) -m venv .venv
	$(VENV)/python -m pip install -e ".[dev]"
	touch $@

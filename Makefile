PYTHON ?= python3
VENV := .venv/bin

.PHONY: run test slow clang platforms lint docs notebooks install

run: install  ## Every experiment for one seed, and the report; ARGS="..." goes to reproduce
	$(VENV)/dynlearn reproduce $(ARGS)

test: install
	$(VENV)/pytest -n 2 -m "not slow"

slow: install  ## The tests that take long
	$(VENV)/pytest -n 2 -m "slow and not platforms"

clang: install  ## The compiler's tests again, with clang
	CC=clang $(VENV)/pytest -n 2 -m "not slow" tests/compiler

platforms: install  ## Builds kernels for macOS, Windows and Arm; runs the last with qemu-user
	$(VENV)/pytest -m platforms

lint: install
	$(VENV)/ruff check .
	$(VENV)/ruff format --check .
	$(VENV)/mypy

docs: install  ## The manual as a site, in site/; any broken link or anchor fails it
	$(VENV)/mkdocs build --strict

# Each runs as a copy in an empty folder, as it would once downloaded, and leaves nothing behind.
notebooks: install  ## Executes every notebook; an error in any cell fails it
	folder=$$(mktemp -d) && trap 'rm -rf "$$folder"' EXIT && \
	for notebook in $(wildcard notebooks/*.ipynb); do \
		own=$$(mktemp -d "$$folder/XXXX") && cp $$notebook "$$own" && \
		PATH="$(CURDIR)/$(VENV):$$PATH" jupyter execute --timeout 900 "$$own"/*.ipynb || exit 1; \
	done

install: .venv/installed

.venv/installed: pyproject.toml
	test -x $(VENV)/python || $(PYTHON) -m venv .venv
	$(VENV)/python -m pip install -e ".[dev]"
	touch $@

PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/python -m pip install --quiet --disable-pip-version-check -c constraints.txt

.PHONY: demo test verify lint bench notebooks notebooks-quick

# Earlier results are moved aside, never replaced.
demo: .venv/.runtime
	@if [ -e results ]; then aside=$$(mktemp -d results-XXXXXX) && mv results $$aside/ && echo "Moved the earlier results to $$aside/"; fi
	$(BIN)/diffusionbc run examples/kloster.toml --out results/

test: .venv/.dev
	$(BIN)/python -m pytest -n 2 --dist worksteal

verify: .venv/.dev
	$(BIN)/python -m pytest -m verify -n 2 --dist worksteal

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/.dev
	$(BIN)/python -m benchmarks

notebooks: .venv/.dev
	$(BIN)/python notebooks/run.py

notebooks-quick: .venv/.dev
	$(BIN)/python notebooks/run.py --quick

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(0 if sys.version_info >= (3, 11) else "Python 3.11 or newer is needed. Try: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/.runtime: pyproject.toml constraints.txt | $(BIN)/python
	$(PIP) -e .
	@touch $@

.venv/.dev: pyproject.toml constraints.txt | $(BIN)/python
	$(PIP) -e '.[dev]'
	@touch $@ .venv/.runtime

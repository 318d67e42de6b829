PYTHON ?= python3
BIN := .venv/bin
# Pinned here so that every checkout is tested with one build; setup.cfg allows a range.
TORCH := torch==2.13.0

.PHONY: demo test lint

demo: .venv/installed
	$(BIN)/pgkinn demo

test: .venv/installed
	$(BIN)/python -m pytest

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

.venv/installed: setup.cfg pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet $(TORCH)
	$(BIN)/python -m pip install --quiet --editable ".[test]"
	touch $@

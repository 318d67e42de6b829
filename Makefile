PYTHON ?= python3
BIN := .venv/bin
# Pinned here so that every checkout is tested with one build; setup.cfg allows a range.
TORCH := torch==2.13.0

.PHONY: demo test lint

demo: .venv/installed
	$(BIN)/pgkinn demo

# The tests' problems are small, so two processes of one thread beat one of two.
test: .venv/installed
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses 2 --dist loadfile

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

.venv/installed: setup.cfg pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet $(TORCH)
	$(BIN)/python -m pip install --quiet --editable ".[test]"
	touch $@

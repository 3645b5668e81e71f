PYTHON ?= python3
BIN := .venv/bin
export OPENBLAS_NUM_THREADS := 1

.PHONY: demo test bench bench-quick

demo: .venv/demo.ready
	$(BIN)/python examples/blend.py

test: .venv/dev.ready
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest -q -n 2

bench: .venv/bench.ready
	$(BIN)/python -m benchmarks $(STUDIES)

bench-quick: .venv/bench.ready
	$(BIN)/python -m benchmarks --quick $(STUDIES)

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/demo.ready: pyproject.toml | $(BIN)/python
	$(BIN)/pip install -q -e .
	touch $@

.PRECIOUS: .venv/%.ready
.venv/%.ready: pyproject.toml | $(BIN)/python
	$(BIN)/pip install -q -e '.[$*]'
	touch $@

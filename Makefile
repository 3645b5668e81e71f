PYTHON ?= python3
BIN := .venv/bin
LOWEST := .venv-lowest
export OPENBLAS_NUM_THREADS := 1
export MPLBACKEND := Agg

.PHONY: demo test test-all lint pytest test-lowest bench bench-quick

demo: .venv/demo.ready
	rm -rf build/demo
	mkdir -p build
	cp -R examples/floor build/demo
	$(BIN)/conewalk check --try build/demo/floor.toml
	$(BIN)/conewalk run build/demo/floor.toml
	$(BIN)/conewalk report build/demo/floor.journal.jsonl

test: CHOICE := -m "not thorough"

# Side by side, since many tests wait for other processes and leave a core idle.
test test-all: .venv/dev.ready
	$(MAKE) --no-print-directory -j2 lint pytest CHOICE='$(CHOICE)'

lint: .venv/dev.ready
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# The tests start hundreds of processes, which must not each compile the source.
pytest: .venv/dev.ready
	$(BIN)/python -m compileall -q src
	$(BIN)/pytest -q -n 2 --dist worksteal $(CHOICE)

test-lowest: $(LOWEST)/ready
	$(LOWEST)/bin/pytest -q -n 2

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

$(LOWEST)/ready: pyproject.toml .ci/lowest.py
	$(PYTHON) -m venv --clear $(LOWEST)
	$(LOWEST)/bin/python .ci/lowest.py > $(LOWEST)/pins.txt
	$(LOWEST)/bin/pip install -q -r $(LOWEST)/pins.txt -e '.[dev]'
	touch $@

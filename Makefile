# Each target makes the environment it needs. PYTHON names the interpreter, VENV where it goes.
PYTHON ?= $(shell for p in python3 python3.13 python3.12 python3.11 python3.14 python; do \
	$$p -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null && echo $$p && break; done)
VENV ?= .venv
BIN = $(VENV)/bin
# uv installs no bytecode, so Python has to keep what it compiles, or every start takes seconds longer.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-slow test-all lint notebooks bench
.NOTPARALLEL:
.PRECIOUS: $(VENV)/.has-%

demo: $(VENV)/.has-product
	$(BIN)/gasjax optimize example:ring

# For example: make test TESTS=tests/batch
test: $(VENV)/.has-test
	$(BIN)/python -m pytest -q -n auto --maxprocesses 8 --dist loadfile -m "not slow" $(TESTS)

test-slow: $(VENV)/.has-test
	$(BIN)/python -m pytest -q -n auto --maxprocesses 8 --dist loadfile -m slow $(TESTS)

# One run keeps every core busy to the end, and compiles what both kinds of test share only once.
test-all: $(VENV)/.has-test
	$(BIN)/python -m pytest -q -n auto --maxprocesses 8 --dist loadfile $(TESTS)

lint: $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

notebooks: $(VENV)/.has-notebooks
	$(BIN)/python notebooks/run.py

# For example: make bench ROWS="batch-40 gradient"
bench: $(VENV)/.has-test $(VENV)/.has-bench
	$(BIN)/python -m experiments.bench $(ROWS)

$(BIN)/pip:
	@test -n "$(PYTHON)" || { echo "gasjax needs Python 3.11 or later: make PYTHON=/path/to/python"; exit 1; }
	$(PYTHON) -m venv $(VENV)
	-$(BIN)/pip install --quiet uv

# uv is several times quicker. pip takes over where only pip's settings reach a package index.
$(VENV)/.has-%: WHAT = --quiet --editable '.$(if $(filter product,$*),,[$*])'
$(VENV)/.has-%: pyproject.toml | $(BIN)/pip
	$(BIN)/uv pip install --python $(BIN)/python $(WHAT) || $(BIN)/pip install $(WHAT)
	@touch $@

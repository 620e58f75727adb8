# Each target makes the environment it needs. PYTHON names the interpreter, VENV where it goes.
PYTHON ?= $(shell for p in python3 python3.13 python3.12 python3.11 python3.14 python; do \
	$$p -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null && echo $$p && break; done)
VENV ?= .venv
BIN = $(VENV)/bin
# uv installs no bytecode, so Python has to keep what it compiles, or every start takes seconds longer.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-slow test-all test-gpu gpu-model lint notebooks bench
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

# XLA's GPU compiler needs no GPU. It lies apart, since JAX would otherwise look for one at every start.
WITH_GPU_COMPILER = JAX_PLATFORMS=cpu PYTHONPATH=$(VENV)/gpu-compiler $(BIN)/python

test-gpu: $(VENV)/.has-test $(VENV)/gpu-compiler
	$(WITH_GPU_COMPILER) -c 'import jax_cuda13_plugin'
	$(WITH_GPU_COMPILER) -m pytest -q -n auto --maxprocesses 2 tests/batch/test_gpu.py -k a100

gpu-model: $(VENV)/.has-test $(VENV)/gpu-compiler
	$(WITH_GPU_COMPILER) -m experiments.gpu_model

$(VENV)/gpu-compiler: WHAT = --quiet --target $@ nvidia-cuda-nvcc==13.5.37 \
	jax-cuda13-plugin==$$($(BIN)/python -c 'from importlib.metadata import version; print(version("jaxlib"))')
$(VENV)/gpu-compiler: | $(VENV)/.has-test
	$(BIN)/uv pip install --python $(BIN)/python $(WHAT) || $(BIN)/pip install $(WHAT)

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

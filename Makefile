PYTHON ?= $(shell command -v python3.11 || command -v python3)
VENV ?= .venv
BIN := $(VENV)/bin

# Each test process and server would otherwise compile the source anew, and start a pool of threads
# that spin while they wait for a core.
PYTEST := PYTHONDONTWRITEBYTECODE= OMP_NUM_THREADS=1 $(BIN)/pytest --numprocesses 2 --dist loadgroup

# PyPI's torch for Linux brings gigabytes of CUDA libraries. Without a GPU, its CPU build is taken
# from PyTorch's index, unless pip has sources of its own. TORCH_BUILD=pypi, cpu or cu130 decides.
PIP_SOURCES = { $(BIN)/python -m pip config list || $(PYTHON) -m pip config list; } 2>/dev/null \
	| grep -qE '\.((extra-)?index-url|find-links|no-index)='
TORCH_BUILD ?= $(shell [ "$$(uname -s)" != Linux ] || nvidia-smi -L 2>/dev/null | grep -q '^GPU' \
	|| $(PIP_SOURCES) && echo pypi || echo cpu)
PIP_INSTALL = $(BIN)/python -m pip install --constraint constraints.txt
INSTALL_TORCH = $(foreach build,$(filter-out pypi,$(TORCH_BUILD)),$(PIP_INSTALL) --no-deps torch \
	--index-url https://download.pytorch.org/whl/$(build) || echo "Taking torch from PyPI instead.")

.PHONY: run test test-slow lint format bench

run: $(VENV)/.installed
	exec $(BIN)/cohortsmith serve --example $(ARGS)

test: $(VENV)/.installed-dev
	$(PYTEST) -m 'not slow' $(ARGS)

test-slow: $(VENV)/.installed-dev
	$(PYTEST) -m slow $(ARGS)

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

format: $(VENV)/.installed-dev
	$(BIN)/ruff format .
	$(BIN)/ruff check --fix .

bench: $(VENV)/.installed-dev
	$(BIN)/python -m bench $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL_TORCH)
	$(PIP_INSTALL) --editable .
	touch $@

$(VENV)/.installed-dev: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL_TORCH)
	$(PIP_INSTALL) --editable '.[dev]'
	touch $@ $(VENV)/.installed

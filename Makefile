# Every target builds its own environment first. PYTHON must be 3.11 or later.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -n auto --maxprocesses 4

.PHONY: demo test test-slow lint docs environment

environment: $(VENV)/ready

# uv installs in seconds what takes pip minutes; pip covers indexes that only it is set up for.
$(VENV)/ready: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet uv
	$(BIN)/uv pip install --quiet --compile-bytecode --python $(BIN)/python -e ".[dev]" \
		|| $(BIN)/pip install -e ".[dev]"
	touch $@

demo: environment
	$(BIN)/spartan-bayes demo

test: environment
	$(PYTEST) --dist loadfile -m "not slow"

test-slow: environment
	$(PYTEST) --dist worksteal -m slow

lint: environment
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: environment
	$(BIN)/mkdocs build --strict

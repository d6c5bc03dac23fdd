# demo, test, lint and bench each set up the virtual environment they need.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
NATIVE := pyproject.toml setup.py $(wildcard pyx/* csrc/src/* csrc/include/pysysid/*)
C_WARNINGS := -std=c99 -pedantic -Wall -Wextra -Wshadow -Wstrict-prototypes -Wvla -Werror

.PHONY: demo test lint bench build clean

demo: $(VENV)/.with-plot
	$(BIN)/pysysid demo --directory demo

test: $(VENV)/.with-test
	$(BIN)/pytest -q -n auto

lint: $(VENV)/.with-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	PATH="$(abspath $(BIN)):$$PATH" cython-lint pyx/*.pyx pyx/*.pxd
	$(BIN)/mypy
	$(CC) $(C_WARNINGS) -fsyntax-only -Icsrc/include csrc/src/*.c

bench: $(VENV)/.with-bench
	$(BIN)/python benchmarks/run.py $(ARGS)

# Recompile what changed, in an environment that is set up. ONLY="kalman" picks modules.
build:
	PYSYSID_ONLY="$(ONLY)" $(BIN)/python setup.py -q build_ext --inplace

clean:
	rm -rf build dist demo pysysid/_native/*.so $(VENV)/.with-*

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.with-%: $(NATIVE) | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable ".[$*]"
	touch $@

# Every target but build and clean sets up the virtual environment that it needs.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check
NATIVE := setup.py $(wildcard pyx/* pysysid/_native/*.pxd csrc/src/*/* csrc/include/pysysid/*)
C_SOURCES := $(wildcard csrc/src/*/*.c)
C_WARNINGS := -std=c99 -pedantic -Wall -Wextra -Wshadow -Wstrict-prototypes -Wvla -Werror
CHECK_C = $(CC) $(C_WARNINGS) -fsyntax-only -Icsrc/include
ONE_FILE := printf '\043include "%s"\n' $(C_SOURCES)
VECTOR_FLAGS = $(if $(filter x86_64%,$(shell $(CC) -dumpmachine)),-mavx2 -mfma)

.PHONY: demo docs test lint bench platforms cross packages build clean

demo: $(VENV)/.with-plot
	$(BIN)/pysysid demo --directory demo

docs: $(VENV)/.with-docs
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env --doctree-dir build/doctrees docs build/docs
	@echo "The manual is at build/docs/index.html"

test: $(VENV)/.with-test
	$(BIN)/pytest -q -n auto --dist loadfile

lint: $(VENV)/.with-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	PATH="$(abspath $(BIN)):$$PATH" cython-lint pyx/* pysysid/*.pxd pysysid/_native/*.pxd examples/cython/*.pyx
	$(BIN)/mypy
	$(CHECK_C) $(C_SOURCES)
	$(ONE_FILE) | $(CHECK_C) -DPSI_SINGLE_FILE -x c -
	$(ONE_FILE) | $(CHECK_C) -DPSI_SINGLE_FILE -O2 $(VECTOR_FLAGS) -x c -

bench: $(VENV)/.with-bench
	$(BIN)/python benchmarks/run.py $(ARGS)

# Run the C tests and the exports on 64-bit ARM, Windows and a Cortex-M4F, under emulators that
# this installs from Debian. FORM=short runs a part of them.
EMULATION := gcc-aarch64-linux-gnu libc6-dev-arm64-cross qemu-user \
    gcc-mingw-w64-x86-64-posix wine wine64 \
    gcc-arm-none-eabi libnewlib-arm-none-eabi qemu-system-arm

platforms: $(VENV)/.with-test
	.ci/install $(EMULATION)
	PYSYSID_PLATFORMS=$(FORM) $(BIN)/pytest -q -n auto --dist loadgroup tests/platforms

# Compile the core for other machines, into build/cross/TARGET. Zig has no C library for bare
# metal, so the Cortex-M build borrows musl's headers.
CROSS := aarch64-linux aarch64-macos x86_64-windows cortex-m4
CROSS_FLAGS ?= -Os -g0 -ffp-contract=off
ZIG_aarch64-linux := -target aarch64-linux-gnu
ZIG_aarch64-macos := -target aarch64-macos
ZIG_x86_64-windows := -target x86_64-windows-gnu
ZIG_cortex-m4 := -target thumb-linux-musleabihf -mcpu=cortex_m4+vfp4d16sp

cross: $(CROSS:%=build/cross/%/libpysysid.a)

build/cross/%/libpysysid.a: $(NATIVE) | $(VENV)/.zig
	rm -rf $(@D) && mkdir -p $(@D)
	for source in $(C_SOURCES); do \
	    $(BIN)/python -m ziglang cc $(ZIG_$*) $(CROSS_FLAGS) $(C_WARNINGS) -Icsrc/include \
	        -c $$source -o $(@D)/$$(basename $$source .c).o || exit; \
	done
	$(BIN)/python -m ziglang ar rcs $@ $(@D)/*.o

# Build the last commit's sdist and wheel into dist/, and try them in clean environments.
packages:
	PYTHON="$(PYTHON)" .ci/packages

# Recompile what changed, in an environment that is set up. ONLY="kalman" picks modules.
build:
	PYSYSID_ONLY="$(ONLY)" $(BIN)/python setup.py -q build_ext --inplace

clean:
	rm -rf build dist demo docs/api docs/files pysysid/_native/*.so $(VENV)/.with-*

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.zig: | $(BIN)/python
	$(INSTALL) ziglang
	touch $@

$(VENV)/build-requirements.txt: pyproject.toml | $(BIN)/python
	$(BIN)/python -c 'import sys, tomllib; print(*tomllib.load(sys.stdin.buffer)["build-system"]["requires"], sep="\n")' < $< > $@
	$(INSTALL) --requirement $@

# Without isolation the headers stay where they were, so each C file is compiled only once.
$(VENV)/.with-%: $(VENV)/build-requirements.txt $(NATIVE)
	@echo "Installing pysysid[$*]. The first time, compiling its core takes a few minutes."
	$(INSTALL) --no-build-isolation --editable ".[$*]"
	touch $@

.DELETE_ON_ERROR:

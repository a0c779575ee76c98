PYTHON ?= python3
BIN := .venv/bin
# Compiling every module of every dependency would double the time of the install. So each is compiled
# at its first import, and that must be kept.
unexport PYTHONDONTWRITEBYTECODE
INSTALL := $(BIN)/python -m pip install --quiet --no-compile
PYTEST := $(BIN)/python -m pytest
# A GPU's machine may have no network, so test-gpu and bench install nothing. They take PYTHON if it is
# given, else .venv if the other targets have filled it, and else python3.
PRESENT := $(if $(and $(filter file,$(origin PYTHON)),$(wildcard .venv/installed-dev)),$(BIN)/python,$(PYTHON))
# The real cloud clients are tested where they can reach nothing else, if the system allows that.
LOOPBACK_ONLY = $(shell unshare -rn ip link set lo up 2>/dev/null && echo 'unshare -rn sh -c '\''ip link set lo up && exec "$$@"'\'' sh')

.PHONY: demo docs test test-long test-parity test-full test-gpu test-newest lint bench

demo: .venv/installed
	$(BIN)/cdjax train --config=demo --workdir=runs/demo

test: .venv/installed-dev
	$(PYTEST) -n 2 --dist=loadfile -m "not slow and not long" --ignore=tests/runtime/buckets
	$(LOOPBACK_ONLY) $(PYTEST) -m "not slow" tests/runtime/buckets

test-long: .venv/installed-dev
	$(PYTEST) -n 2 --dist=loadfile -m "long and not slow" --ignore=tests/runtime/buckets

test-parity: .venv/installed-dev
	$(PYTEST) -n 2 -m "slow and parity"

test-full: .venv/installed-dev
	$(PYTEST) -n 2 --dist=loadfile --ignore=tests/runtime/buckets
	$(LOOPBACK_ONLY) $(PYTEST) tests/runtime/buckets

# It fails without a GPU, and where a test would skip. The Python needs cdjax[dev,cuda13]'s packages.
test-gpu:
	$(PRESENT) -m experiments.bench.gpu --only tests parity $(FLAGS)

# Outside the checkout and without its pinned versions, as a user installs it.
test-newest:
	scripts/try_newest.sh

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The manual as a site, in dist/manual. A link that leads nowhere fails it.
docs: .venv/installed-dev
	NO_MKDOCS_2_WARNING=1 $(BIN)/python -m mkdocs build --strict

bench:
	$(PRESENT) -m experiments.bench$(if $(shell nvidia-smi -L 2>/dev/null),.gpu) $(FLAGS)

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml requirements.txt | $(BIN)/python
	$(INSTALL) -r requirements.txt -e .
	@touch $@

.venv/installed-dev: requirements-dev.txt .venv/installed
	$(INSTALL) -r requirements-dev.txt
	@touch $@

# Every target makes the virtual environment it needs, from the pinned versions.
PYTHON ?= $(shell for p in python3 python3.11 python3.12 python3.13 python3.14; do \
	$$p -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null && echo $$p && break; done)
BIN := .venv/bin
PIP := $(BIN)/python -m pip install --quiet --disable-pip-version-check

.PHONY: run demo test lint bench lock

run: .venv/.run
	$(BIN)/propensity serve $(ARGS)

demo: .venv/.run
	$(BIN)/propensity demo $(ARGS)

# Many tests wait for a server or a window, so more processes than cores pay.
JOBS ?= 4
test: .venv/.dev
	$(BIN)/pytest -n $(JOBS) --dist loadfile -m "not slow" $(ARGS)

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/.dev
	$(BIN)/python -m benchmarks $(ARGS)

# Rewrites the lock files after a change to pyproject.toml. ARGS=--upgrade moves the pins too.
COMPILE := $(BIN)/uv pip compile pyproject.toml --quiet --universal --python-version 3.11 \
	--no-header --no-annotate $(ARGS)
lock: $(BIN)/python
	$(PIP) uv
	$(COMPILE) --extra dev -o requirements/dev.txt
	$(COMPILE) -c requirements/dev.txt -o requirements/run.txt

$(BIN)/python:
	@test -n "$(PYTHON)" || { echo "Python 3.11 or later is needed: make PYTHON=/path/to/it"; exit 1; }
	$(PYTHON) -m venv .venv

.venv/.run .venv/.dev: .venv/.%: requirements/%.txt pyproject.toml | $(BIN)/python
	@echo "Installing into .venv; the first time takes a minute or two."
	$(PIP) -r $<
	$(PIP) --no-deps --editable .
	@touch $@

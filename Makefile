# Every target sets up what it needs in .venv.
PYTHON ?= python3
BIN := .venv/bin
export PATH := $(CURDIR)/$(BIN):$(PATH)

# A strict editable install links each source file, which is how mypy and import-linter see app/, stream/
# and state/ as one package. It must be redone when a file comes or goes, so the stamp is named for the list.
SOURCES := $(shell find app stream state -type f ! -name '*.pyc' | sort | cksum | cut -d' ' -f1)
INSTALL = $(BIN)/pip install --quiet --disable-pip-version-check --config-settings editable_mode=strict -e

.PHONY: demo test lint format bench clean

demo: .venv/run-$(SOURCES)
	@$(BIN)/taskmix demo

test: .venv/dev-$(SOURCES)
	$(BIN)/pytest $(ARGS)

lint: .venv/dev-$(SOURCES)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

format: .venv/dev-$(SOURCES)
	$(BIN)/ruff format .
	$(BIN)/ruff check --fix .

bench: .venv/bench-$(SOURCES)
	$(BIN)/python -m benchmarks.worker_core
	$(BIN)/python -m benchmarks.service
	$(BIN)/python -m benchmarks.trainer_input
	$(BIN)/python -m benchmarks.fit_speed

clean:
	rm -rf .venv build *.egg-info

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "taskmix needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/%-$(SOURCES): pyproject.toml | $(BIN)/pip
	@echo "Installing into .venv, which takes a minute or so the first time." >&2
	@$(INSTALL) '.$(if $(filter run,$*),,[$*])'
	@rm -f .venv/$*-*; touch $@

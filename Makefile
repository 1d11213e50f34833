PYTHON ?= python3
BIN := .venv/bin
export PATH := $(CURDIR)/$(BIN):$(PATH)

.PHONY: demo test lab export lint docs bench

demo: .venv/runtime
	$(BIN)/strtr demo

test: .venv/dev
	$(BIN)/pytest --nbval-lax --nbval-current-env -n 2 --dist loadfile

lab: .venv/dev
	$(BIN)/jupyter lab nbs

export: .venv/dev
	$(BIN)/nbdev_clean
	$(BIN)/nbdev_export

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/mypy

.venv/runtime: pyproject.toml requirements-dev.txt
	$(PYTHON) -m venv .venv
	sed 's/\[.*\]//' requirements-dev.txt > .venv/constraints.txt
	$(BIN)/pip install --quiet --constraint .venv/constraints.txt --editable .
	touch $@

.venv/dev: .venv/runtime
	$(BIN)/pip install --quiet --requirement requirements-dev.txt
	touch $@

docs: .venv/dev
	$(BIN)/python scripts/build_docs.py

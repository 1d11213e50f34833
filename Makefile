PYTHON ?= python3
BIN := .venv/bin
RESULTS := nbs/bench/results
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

# `make docs PAGES="papers/04 index"` renders only the pages whose paths start like that.
docs: .venv/dev
	$(BIN)/python scripts/build_docs.py $(PAGES)

# Each part can be made alone, as in `make bench-large`. The results page reads what they save.
bench: bench-applications bench-large bench-nlptr bench-least_squares bench-everyday bench-constrained bench-feasibility bench-trajectory bench-element_radii bench-convex_sets bench-cutest bench-cutest_large bench-held_out
	$(BIN)/jupyter execute --inplace nbs/bench/00_results.ipynb
	$(BIN)/nbdev_clean --fname nbs/bench/00_results.ipynb

bench-applications bench-large: bench-%: .venv/bench
	$(BIN)/python -m strtr_nb.bench.$* --save $(RESULTS)/$*.json

bench-held_out: .venv/bench
	$(BIN)/python -m strtr_nb.bench.cutest --held-out --solvers strtr > .venv/$@.txt
	mv .venv/$@.txt $(RESULTS)/held_out.txt

bench-%: .venv/bench
	$(BIN)/python -m strtr_nb.bench.$* > .venv/$@.txt
	mv .venv/$@.txt $(RESULTS)/$*.txt
	cat $(RESULTS)/$*.txt

.venv/runtime: pyproject.toml requirements-dev.txt
	$(PYTHON) -m venv .venv
	sed 's/\[.*\]//' requirements-dev.txt > .venv/constraints.txt
	$(BIN)/pip install --quiet --constraint .venv/constraints.txt --editable .
	touch $@

.venv/dev: .venv/runtime
	$(BIN)/pip install --quiet --requirement requirements-dev.txt
	touch $@

.venv/bench: .venv/dev requirements-bench.txt
	$(BIN)/pip install --quiet --requirement requirements-bench.txt
	touch $@

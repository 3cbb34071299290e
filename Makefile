PYTHON ?= python3
BIN := .venv/bin
TRAINING := .venv-training
# Tests that need torch, OLMo or a cluster; the rest run in the theory environment.
TRAINING_TESTS := tests/training tests/integrations
ELSEWHERE := $(addprefix --ignore=,$(TRAINING_TESTS) tests/cluster)

# The library's fast tests: none starts Snakemake, builds a wheel or reads the public curves.
QUICK_TESTS := tests/files tests/logs tests/export/test_nearest.py \
	$(addprefix tests/theory/test_,$(addsuffix .py,schedules model rates asymptotics python_api))

.PHONY: all docs test lint test-quick test-theory test-training test-cluster

# With SLURM's clients installed and no cluster, they would ask DNS for a controller.
lint test-quick test-theory test-training: export SLURM_CONF := /dev/null

all: .venv/.installed
	$(BIN)/snakemake

.venv/.installed: pyproject.toml envs/theory.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install -r envs/theory.txt -e '.[workflow]'
	touch $@

.venv/.installed-dev: .venv/.installed
	$(BIN)/pip install -r envs/theory.txt -e '.[dev]'
	touch $@

$(TRAINING)/.installed-dev: envs/training.txt $(wildcard envs/*-test.txt)
	$(PYTHON) -m venv $(TRAINING)
	$(TRAINING)/bin/pip install -r envs/training-test.txt
	$(TRAINING)/bin/pip install --no-deps -r envs/torchtitan-test.txt
	$(TRAINING)/bin/pip install --no-deps --upgrade --target $(TRAINING)/olmo-core \
		-r envs/olmo-core-test.txt
	touch $@

docs: .venv/.installed-dev
	$(BIN)/mkdocs build

test: lint test-theory test-training

lint: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	PATH="$(CURDIR)/$(BIN):$$PATH" snakefmt --check Snakefile workflow
	$(BIN)/snakemake --lint

test-quick: .venv/.installed-dev
	OMP_NUM_THREADS=1 $(BIN)/pytest -q -n 2 --dist loadgroup $(QUICK_TESTS)

test-theory: .venv/.installed-dev
	OMP_NUM_THREADS=1 $(BIN)/pytest -n 2 --dist loadgroup $(ELSEWHERE)

# The solver's tests run here too, as this environment has NumPy 1.26.
test-training: .venv/.installed-dev $(TRAINING)/.installed-dev
	PYTHONPATH="$(CURDIR)/src" OPTSCHED_SNAKEMAKE="$(CURDIR)/$(BIN)/snakemake" \
		OMP_NUM_THREADS=1 $(TRAINING)/bin/pytest -n 2 --dist loadfile \
		$(TRAINING_TESTS) tests/theory/test_rates.py

test-cluster: .venv/.installed-dev $(TRAINING)/.installed-dev
	OPTSCHED_TRAINING_PYTHON="$(CURDIR)/$(TRAINING)/bin/python" $(BIN)/pytest -n 2 --dist loadfile \
		tests/cluster

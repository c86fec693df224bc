PYTHON ?= python3
VENV ?= .venv
INSTALL = $(VENV)/bin/pip install --quiet $(PIP_OPTIONS) --constraint deploy/constraints.txt

.PHONY: demo test lint bench

demo: $(VENV)/.runs
	$(VENV)/bin/riskcube demo --overwrite

test: $(VENV)/.tests
	$(VENV)/bin/pytest --numprocesses 3

lint: $(VENV)/.tests
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy
	$(VENV)/bin/lint-imports

# SUITES picks some of: pricing run growth analysis sections
bench: $(VENV)/.tests .venv-financepy/.ready
	FINANCEPY_PYTHON=.venv-financepy/bin/python $(VENV)/bin/python -m tests.benchmarks $(SUITES)

$(VENV)/bin/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.runs: pyproject.toml deploy/constraints.txt | $(VENV)/bin/pip
	$(INSTALL) --editable .
	touch $@

$(VENV)/.tests: pyproject.toml deploy/constraints.txt | $(VENV)/bin/pip
	$(INSTALL) --editable ".[dev]"
	touch $@ $(VENV)/.runs

# FinancePy pins another numba, so it has an environment of its own.
.venv-financepy/.ready:
	$(PYTHON) -m venv .venv-financepy
	.venv-financepy/bin/pip install --quiet financepy==1.1.2
	touch $@

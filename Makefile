PYTHON ?= python3
VENV ?= .venv
FINANCEPY_VENV ?= .venv-financepy
FASTVOL_VENV ?= .venv-fastvol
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
bench: $(VENV)/.tests $(FINANCEPY_VENV)/.ready
	-$(MAKE) $(FASTVOL_VENV)/.ready
	FINANCEPY_PYTHON=$(FINANCEPY_VENV)/bin/python \
	FASTVOL_PYTHON=$$(test -e $(FASTVOL_VENV)/.ready && echo $(FASTVOL_VENV)/bin/python) \
	$(VENV)/bin/python -m tests.benchmarks $(SUITES)

$(VENV)/bin/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.runs: pyproject.toml deploy/constraints.txt | $(VENV)/bin/pip
	$(INSTALL) --editable .
	touch $@

$(VENV)/.tests: pyproject.toml deploy/constraints.txt | $(VENV)/bin/pip
	$(INSTALL) --editable ".[dev]"
	touch $@ $(VENV)/.runs

# FinancePy pins another numba, so it has an environment of its own.
$(FINANCEPY_VENV)/.ready:
	$(PYTHON) -m venv $(FINANCEPY_VENV)
	$(FINANCEPY_VENV)/bin/pip install --quiet financepy==1.1.2
	touch $@

# fastvol builds from source, with cmake and a C++ compiler, and wants torch. The short PATH hides
# any nvcc, on seeing which its build searches all of /usr for CUDA's libraries, at great length.
$(FASTVOL_VENV)/.ready:
	$(PYTHON) -m venv $(FASTVOL_VENV)
	$(FASTVOL_VENV)/bin/pip install --quiet torch==2.13.0 numpy cython wheel "setuptools>=69"
	PATH=/usr/bin:/bin FASTVOL_CUDA_ENABLED=0 \
	$(FASTVOL_VENV)/bin/pip install --quiet --no-build-isolation fastvol==0.1.1
	touch $@

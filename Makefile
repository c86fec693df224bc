PYTHON ?= python3
VENV ?= .venv
FINANCEPY_VENV ?= .venv-financepy
FASTVOL_VENV ?= .venv-fastvol
PIP ?= $(VENV)/bin/pip
INSTALL = $(PIP) install --quiet $(PIP_OPTIONS) --constraint deploy/constraints.txt
MUTANTS ?= 100
SEED ?= 1
PYTEST = pytest --numprocesses 3 --dist worksteal

# One cache for the checkout and for the copies that tests install, so kernels are compiled once.
export NUMBA_CACHE_DIR ?= $(abspath $(VENV))/kernels

.PHONY: demo serve install kernels test test-thorough test-lowest test-newest mutants lower-bounds lint bench

demo: $(VENV)/.runs
	$(VENV)/bin/riskcube demo --overwrite

serve: $(VENV)/.serves
	test -e demo/run/manifest.json || $(VENV)/bin/riskcube demo --overwrite
	$(VENV)/bin/riskcube serve demo/run

install: $(VENV)/.tests

kernels: $(VENV)/.tests
	$(VENV)/bin/python -c "from tasks.workers import warm_kernels; warm_kernels()"

test: $(VENV)/.tests
	$(VENV)/bin/$(PYTEST) $(TESTS)

# With many more random examples, and every storage call failing in every way on an S3 server too.
test-thorough: $(VENV)/.tests
	RISKCUBE_THOROUGH=1 $(VENV)/bin/$(PYTEST) $(TESTS)

# The tests with each dependency at the lower bound that pyproject.toml gives it.
test-lowest:
	$(PYTHON) -m venv --clear .venv-lowest
	$(MAKE) -s --no-print-directory lower-bounds >.venv-lowest/bounds.txt
	.venv-lowest/bin/pip install --quiet --constraint .venv-lowest/bounds.txt --editable ".[dev]"
	.venv-lowest/bin/$(PYTEST) $(TESTS)

# The tests with the newest release of everything: make test-newest PYTHON=python3.13
test-newest:
	$(PYTHON) -m venv --clear .venv-newest
	.venv-newest/bin/pip install --quiet --editable ".[dev]"
	.venv-newest/bin/$(PYTEST) $(TESTS)

# Do the tests notice small changes to the source? It resumes; SURVIVORS=1 tries the survivors again.
mutants: $(VENV)/.tests
	$(INSTALL) cosmic-ray==8.7.0
	$(VENV)/bin/python -m tests.mutants --count $(MUTANTS) --seed $(SEED) $(if $(SURVIVORS),--survivors)

lower-bounds:
	@sed -nE '/^dependencies = /,/^s3 = / s/.*"([a-z0-9-]+)[^>]*>=([0-9.]+)".*/\1==\2/p' pyproject.toml

lint: $(VENV)/.tests
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy
	$(VENV)/bin/lint-imports

# SUITES picks some of: pricing run release growth checks damage alarms reading analysis sections spreads stress serving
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

$(VENV)/.serves: pyproject.toml deploy/constraints.txt | $(VENV)/bin/pip
	$(INSTALL) --editable ".[server]"
	touch $@ $(VENV)/.runs

$(VENV)/.tests: pyproject.toml deploy/constraints.txt | $(VENV)/bin/pip
	$(INSTALL) --editable ".[dev]"
	touch $@ $(VENV)/.runs $(VENV)/.serves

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

PYTHON ?= python3
# `make test CONDA=` uses pip alone. Where conda is a shell function, its variable names the program.
CONDA ?= $(or $(shell command -v micromamba || command -v mamba || command -v conda),$(MAMBA_EXE),$(CONDA_EXE))
TESTS ?= tests
LOWEST ?= .venv-lowest
PYTEST := -m pytest --numprocesses auto --maxprocesses 8 --dist worksteal

ifeq ($(CONDA),)
ENV := .venv-test
EXTRAS := test,lint
else
ENV := .conda
EXTRAS := test,lint,ipopt
endif

# The version that follows this text and ">=" in pyproject.toml.
lowest = $(shell sed -nE 's/.*$(1)>=([0-9.]+).*/\1/p' pyproject.toml)

.PHONY: demo test test-lowest lint clean

demo: .venv/.installed
	.venv/bin/python -m pyscpb solve models/capacity.py --output plan.json --output plan.html
	@echo "The decision is in plan.json, and its report in plan.html."

test: $(ENV)/.installed
ifeq ($(CONDA),)
	@echo "IPOPT IS NOT TESTED: cyipopt comes from conda-forge, through micromamba, mamba or conda."
endif
	$(ENV)/bin/python $(PYTEST) $(TESTS)

# The tests again, with Python and every package at the lowest version that pyproject.toml allows.
test-lowest: $(LOWEST)/.installed
	$(LOWEST)/bin/python $(PYTEST) $(TESTS)

lint: $(ENV)/.installed
	$(ENV)/bin/python -m ruff check .
	$(ENV)/bin/python -m ruff format --check .
	$(ENV)/bin/python -m mypy

clean:
	rm -rf .venv .venv-test .venv-lowest .conda build dist

.venv/.installed: pyproject.toml
	$(PYTHON) -m venv .venv
	.venv/bin/python -m pip install --quiet --editable .
	touch $@

$(ENV)/.installed: pyproject.toml $(ENV)/.created
	$(ENV)/bin/python -m pip install --quiet --editable ".[$(EXTRAS)]"
	touch $@

.venv-test/.created:
	$(PYTHON) -m venv .venv-test
	touch $@

# Older versions of `conda env create` have no --yes.
.conda/.created: environment.yml
	rm -rf .conda
	CONDA_ALWAYS_YES=true MAMBA_ALWAYS_YES=true "$(CONDA)" env create --quiet --prefix ./.conda --file $<
	touch $@

# Exact pins make pip fail on a bound that names no release, or that another package forbids.
$(LOWEST)/.installed: pyproject.toml $(LOWEST)/.created
	grep -oE '"[][[:alnum:]_.-]+>=[0-9.]+"' $< | sed -E 's/"|\[.*\]//g; s/>=/==/' > $(LOWEST)/pins.txt
	$(LOWEST)/bin/python -m pip install --quiet --constraint $(LOWEST)/pins.txt --editable ".[test,ipopt]"
	touch $@

$(LOWEST)/.created:
	$(if $(CONDA),,$(error The lowest Python and cyipopt come through micromamba, mamba or conda))
	"$(CONDA)" create --quiet --yes --prefix $(abspath $(LOWEST)) --override-channels --channel conda-forge \
		python=$(call lowest,requires-python = ") cyipopt=$(call lowest,cyipopt) 'libblas=*=*openblas' pip
	touch $@

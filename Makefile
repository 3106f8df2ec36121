PYTHON ?= python3
# `make test CONDA=` uses pip alone. Where conda is a shell function, its variable names the program.
CONDA ?= $(or $(shell command -v micromamba || command -v mamba || command -v conda),$(MAMBA_EXE),$(CONDA_EXE))
TESTS ?= tests

ifeq ($(CONDA),)
ENV := .venv-test
EXTRAS := test,lint
else
ENV := .conda
EXTRAS := test,lint,ipopt
endif

.PHONY: demo test lint clean

demo: .venv/.installed
	.venv/bin/python -m pyscpb solve models/capacity.py --output plan.json --output plan.html
	@echo "The decision is in plan.json, and its report in plan.html."

test: $(ENV)/.installed
ifeq ($(CONDA),)
	@echo "IPOPT IS NOT TESTED: cyipopt comes from conda-forge, through micromamba, mamba or conda."
endif
	$(ENV)/bin/python -m pytest --numprocesses auto --maxprocesses 8 --dist worksteal $(TESTS)

lint: $(ENV)/.installed
	$(ENV)/bin/python -m ruff check .
	$(ENV)/bin/python -m ruff format --check .
	$(ENV)/bin/python -m mypy

clean:
	rm -rf .venv .venv-test .conda build dist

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

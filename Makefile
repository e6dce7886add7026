PYTHON ?= python3
VENV ?= .venv
PINS ?=
BIN := $(VENV)/bin
PYTEST := $(BIN)/python -m pytest --numprocesses 2 --dist loadfile
# For other versions of Python and JAX: each method, a dividend, a surface, the cache, and the file readers.
QUICK := tests/test_quick.py tests/methods/test_boundary_integral.py tests/methods/test_closed_form.py \
	tests/pricing/test_inputs.py tests/pricing/test_implied.py::test_recovers_sigma_from_reference_prices \
	tests/paper/test_schemes.py::test_first_example_is_near_the_true_values tests/runtime tests/tables

# An environment that another Python made, or that no longer runs, is made anew.
IDENTITY := -c 'import os, sys; print(os.path.realpath(sys.base_prefix), sys.version_info[:2])' 2>/dev/null
ifneq ($(shell $(PYTHON) $(IDENTITY)),$(shell $(BIN)/python $(IDENTITY)))
.PHONY: $(VENV)/pyvenv.cfg
endif

.PHONY: demo test test-slow test-quick lint notebooks paper benchmark sweep

demo: $(VENV)/.installed
	$(BIN)/cevjax price --spot 10 --strike 10 --maturity 0.5 --sigma 0.2 --alpha -1/3 --rate 5% --method dcsl
	$(BIN)/cevjax price --spot 10 --strike 10 --maturity 0.5 --sigma 0.2 --alpha -1/3 --rate 5%
	$(BIN)/cevjax example book | $(BIN)/cevjax price -
	$(BIN)/cevjax example smile | $(BIN)/cevjax calibrate - --rate 5% --surface --alpha 0
	$(BIN)/cevjax example positions | $(BIN)/cevjax risk - --rate 5%

test: $(VENV)/.developer
	$(PYTEST) -m "not slow"

test-slow: $(VENV)/.developer
	$(PYTEST) -m slow

test-quick: $(VENV)/.tester
	$(PYTEST) -m "not slow" $(QUICK)

lint: $(VENV)/.developer
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

notebooks: $(VENV)/.developer
	printf '%s\n' notebooks/*.ipynb | PATH="$(abspath $(BIN)):$$PATH" xargs -n 1 -P 2 $(BIN)/jupyter execute

paper sweep: $(VENV)/.installed
	$(BIN)/python -m experiments.$@

benchmark: $(VENV)/.developer
	$(BIN)/python -m experiments.benchmark

$(VENV)/pyvenv.cfg:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "cevjax needs Python 3.11 or later: set PYTHON=")'
	@test -e $(VENV)/.installed || test ! -e $@ || \
		{ echo "$(VENV) belongs to another Python and is not ours to replace: set PYTHON= or VENV="; exit 1; }
	$(PYTHON) -m venv $$(test -e $@ && echo --clear) $(VENV)

$(VENV)/.installed: pyproject.toml $(VENV)/pyvenv.cfg
	$(BIN)/python -m pip install --quiet --editable . $(PINS)
	touch $@

$(VENV)/.tester: pyproject.toml $(VENV)/pyvenv.cfg
	$(BIN)/python -m pip install --quiet --editable '.[test]' $(PINS)
	touch $(VENV)/.installed $@

$(VENV)/.developer: pyproject.toml $(VENV)/pyvenv.cfg
	$(BIN)/python -m pip install --quiet --editable '.[dev]' $(PINS)
	touch $(VENV)/.installed $(VENV)/.tester $@

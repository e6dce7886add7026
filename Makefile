PYTHON ?= python3
VENV ?= .venv
PINS ?=
BIN := $(VENV)/bin
PYTEST := $(BIN)/python -m pytest --numprocesses 2 --dist loadfile
# A few minutes of tests, for other versions of Python and JAX.
QUICK := tests/methods/test_boundary_integral.py tests/methods/test_closed_form.py tests/pricing/test_inputs.py \
	tests/pricing/test_implied.py::test_recovers_sigma_from_reference_prices tests/runtime \
	tests/paper/test_schemes.py::test_first_example_is_near_the_true_values tests/tables

.PHONY: demo test test-slow test-quick lint notebooks paper benchmark sweep

demo: $(VENV)/.installed
	$(BIN)/cevjax price --spot 10 --strike 10 --maturity 0.5 --sigma 0.2 --alpha -1/3 --rate 5% --method dcsl
	$(BIN)/cevjax price --spot 10 --strike 10 --maturity 0.5 --sigma 0.2 --alpha -1/3 --rate 5%
	$(BIN)/cevjax example book | $(BIN)/cevjax price -
	$(BIN)/cevjax example chain | $(BIN)/cevjax calibrate - --rate 5%
	$(BIN)/cevjax example smile | $(BIN)/cevjax calibrate - --rate 5% --surface

test: $(VENV)/.developer
	$(PYTEST) -m "not slow"

test-slow: $(VENV)/.developer
	$(PYTEST) -m slow

test-quick: $(VENV)/.developer
	$(PYTEST) -m "not slow" $(QUICK)

lint: $(VENV)/.developer
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

notebooks: $(VENV)/.developer
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/jupyter execute notebooks/*.ipynb

paper sweep: $(VENV)/.installed
	$(BIN)/python -m experiments.$@

benchmark: $(VENV)/.developer
	$(BIN)/python -m experiments.benchmark

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable . $(PINS)
	touch $@

$(VENV)/.developer: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[dev]' $(PINS)
	touch $(VENV)/.installed $@

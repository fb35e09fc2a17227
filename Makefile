PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
# Each process gets one core, since idle threads spin. Bytecode spares every subprocess its parsing.
PYTEST = PJRT_NPROC=1 OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 PYTHONDONTWRITEBYTECODE= \
	$(BIN)/python -m pytest -n auto --maxprocesses 8 --dist worksteal
# pytest exits with 5 when no test has the mark, as may happen with a few files in TESTS.
OR_NONE = $(if $(TESTS),|| [ $$? = 5 ])

.PHONY: demo test examples lint docs figures benchmark

demo: $(VENV)/.with-nothing
	$(BIN)/jaxprice demo

test: $(VENV)/.with-test
	JAXPRICE_OPTIMIZE=none $(PYTEST) -m "not (long or optimized or example)" $(TESTS) $(OR_NONE)
	JAXPRICE_OPTIMIZE=light $(PYTEST) -m long $(TESTS) $(OR_NONE)
	$(PYTEST) -m optimized $(TESTS) $(OR_NONE)

examples: $(VENV)/.with-test
	JAXPRICE_OPTIMIZE=light $(PYTEST) -m example

lint: $(VENV)/.with-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.with-docs
	NO_MKDOCS_2_WARNING=1 $(BIN)/python -m mkdocs build

figures: $(VENV)/.with-test
	$(BIN)/jaxprice demo --plot docs/figures/demo.svg
	JAXPRICE_REDRAW=1 $(BIN)/python -m pytest tests/test_docs.py

benchmark: $(VENV)/.with-benchmarks
	$(BIN)/python -m benchmarks $(BENCHMARKS)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.with-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable ".$(if $(filter nothing,$*),,[$*])"
	touch $@

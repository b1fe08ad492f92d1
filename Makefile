PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
KERNELS := $(wildcard reducedkf/compiled/*.pyx reducedkf/compiled/*.pxi)

.PHONY: demo docs test test-numpy test-slow lint bench clean

demo: $(VENV)/.demo
	$(BIN)/python examples/sea_temperature.py

# The site goes to build/docs. It starts afresh, since Sphinx warns only of pages that it rebuilds.
docs: $(VENV)/.docs
	rm -rf build/docs docs/reference/generated
	$(BIN)/python -m sphinx --quiet --fail-on-warning --doctree-dir build/docs/.doctrees docs build/docs
	@echo "Open build/docs/index.html"

# The tests' matrices are small: two processes beat two BLAS threads.
test: $(VENV)/.test
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -q -n 2

# The filters' tests again, as on a machine with no compiler.
test-numpy: $(VENV)/.test
	REDUCEDKF_NO_COMPILED=1 OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -q -n 2 tests/filters

test-slow: $(VENV)/.test
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -q -n 2 -m slow

lint: $(VENV)/.test $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(VENV)/.bench
	$(BIN)/python examples/benchmarks/peers.py

clean:
	rm -rf $(VENV) build dist *.egg-info reducedkf/compiled/*.so reducedkf/compiled/kernels.c

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# One stamp file for each extra, so that each is installed once, and again after a kernel changes.
$(VENV)/.%: setup.cfg pyproject.toml $(KERNELS) | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@

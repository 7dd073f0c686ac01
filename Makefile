PYTHON ?= python3
BIN := .venv/bin
# Each test process takes one core, so their linear algebra must not take more.
PYTEST := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest

.PHONY: demo docs test test-slow soak lint install

demo: install
	$(BIN)/geodose run quickstart --out runs/quickstart
	$(BIN)/geodose run demo --out runs/demo

docs: install
	$(BIN)/mkdocs build --strict
	@echo "Open site/index.html"

# By default the files with the fewest tests would go last, and some of them take longest.
test: install
	$(PYTEST) -n auto --maxprocesses 4 --dist loadfile --no-loadscope-reorder

# Many slow tests only wait, so three at once suit two cores. Those that submit jobs share one
# queue, so they run one at a time.
test-slow: install
	$(PYTEST) -m "slow and not batch" -n 3 --dist worksteal
	$(PYTEST) -m batch

soak: install
	$(PYTEST) -m soak tests/soak

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

install: .venv/installed

.venv/installed: pyproject.toml
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable ".[geo,peers,dev,docs]"
	touch $@

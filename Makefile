# Each target sets up what it needs in .venv. Choose another interpreter with PYTHON=...
PYTHON ?= $(shell for name in python3 python3.13 python3.12 python3.11; do \
	$$name -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null && echo $$name && break; done)
BIN := .venv/bin
SAMPLES := xfrk/samples

.PHONY: demo test test-slow test-all lint docs notebooks benchmarks dist clean
.PRECIOUS: .venv/with-%

demo: .venv/with-plot
	mkdir -p demo
	$(BIN)/xfrk krige $(SAMPLES)/colorado_monthly.nc tmax --sel time=1990-04 --trend elevation \
		--vertical elevation --family student \
		--onto $(SAMPLES)/colorado_elevation.nc -o demo/colorado.nc --plot demo/colorado.png

# The timeout stops OpenBLAS's idle threads from spinning on the other test processes' cores.
# Bytecode is kept, or each process that a test starts would compile every package again.
test: ONLY := -m "not slow"
test-slow: ONLY := -m slow
test test-slow test-all: .venv/with-test
	PYTHONDONTWRITEBYTECODE= OPENBLAS_THREAD_TIMEOUT=4 $(BIN)/python -m pytest --numprocesses auto --maxprocesses 4 --dist loadgroup --quiet $(ONLY)

lint: .venv/with-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# The figures come from running the manual's own examples.
docs: .venv/with-docs
	PYTHONDONTWRITEBYTECODE= OPENBLAS_THREAD_TIMEOUT=4 MPLBACKEND=Agg $(BIN)/python -m docs.pictures
	$(BIN)/sphinx-build --fail-on-warning --quiet docs build/docs
	@echo "The manual is at build/docs/index.html"

# Runs the notebooks again and saves them with their pictures.
notebooks: .venv/with-test
	PATH="$(abspath $(BIN)):$$PATH" TQDM_DISABLE=1 $(BIN)/jupyter-execute --inplace notebooks/*.ipynb

# make benchmarks DATA=folder SUITES="modis speed"; see docs/benchmarks.md.
SUITES ?= modis
benchmarks: .venv/with-bench
	@test -n "$(DATA)" || { echo "Name the folder of data files, as in: make benchmarks DATA=folder"; exit 1; }
	$(BIN)/python -m benchmarks "$(DATA)" $(SUITES)

dist: .venv/pyvenv.cfg
	$(BIN)/python -m pip install --quiet build
	$(BIN)/python -m build

clean:
	rm -rf .venv build demo dist

.venv/pyvenv.cfg:
	@test -n "$(PYTHON)" || { echo "xfrk needs Python 3.11 or later. Name one with PYTHON=..."; exit 1; }
	$(PYTHON) -m venv .venv || { rm -rf .venv; exit 1; }

.venv/with-%: .venv/pyvenv.cfg pyproject.toml
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --no-compile --editable ".[$*]"
	touch $@

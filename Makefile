# `make demo` and `make test` need only Python 3.11 or later; they set up .venv themselves.
PYTHON ?= python3
BIN := .venv/bin
PYTEST := $(BIN)/python -m pytest --numprocesses 2 --dist loadfile

.PHONY: demo test quick lint benchmark

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable ".[test]"
	$(BIN)/python -m compileall -q specvols_cli  # as pip does for a wheel, even under PYTHONDONTWRITEBYTECODE
	touch $@

.venv/installed-dev: .venv/installed
	$(BIN)/pip install --quiet --editable ".[dev]"
	touch $@

demo: .venv/installed
	$(BIN)/specvols simulate spin -o demo/data --box 64 -n 4000 --noise 8 --force
	$(BIN)/specvols run demo/data/particles.star -o demo/job
	$(BIN)/specvols movie demo/job -o demo/movie --force
	@echo "Open demo/job/report.html in a browser to explore the result."

test: .venv/installed
	$(PYTEST)

quick: .venv/installed
	$(PYTEST) -m "not slow"

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

benchmark: .venv/installed
	test -f demo/large/truth.npz || $(BIN)/specvols simulate spin -o demo/large
	$(BIN)/python tests/benchmarks/benchmark.py demo/large/particles.star --stages --one-thread

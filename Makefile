PYTHON ?= python3
BIN := .venv/bin

.PHONY: setup demo quick test lint soak bench accuracy pins

setup: .venv/installed .venv/tree

# `runnable` is fleetfuse and what it needs to run. `installed` adds the tools of tests and lint.
.venv/installed: EXTRAS = [dev]
.venv/runnable .venv/installed: pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "fleetfuse needs Python 3.11 or later; try make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable '.$(EXTRAS)'
	touch .venv/runnable $@

# The packages nested as they are installed, for tools that read the source without importing it.
.venv/tree: $(wildcard fleetfuse/*.py)
	rm -rf $@
	mkdir -p $@/fleetfuse
	ln -s $(addprefix ../../../,$^ fleetfuse/py.typed fusion schemas streams) $@/fleetfuse
	ln -s ../../tests $@

demo: .venv/runnable
	$(BIN)/fleetfuse demo

quick: lint
	$(BIN)/python -m pytest --quiet -m quick --numprocesses 2 --dist loadfile

# More workers than two cores, because the tests with servers mostly wait.
test: setup
	$(BIN)/python -m tests.harness.prepare
	$(BIN)/python -m pytest --numprocesses 4 --dist loadfile --no-loadscope-reorder

soak: setup
	$(BIN)/python -m pytest -m soak --capture no

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/mypy deploy/gateway/fleetfuse_gateway.py
	cd .venv/tree && ../bin/lint-imports --no-logo ../../pyproject.toml

# Idle BLAS threads spin, which would count against the peers.
bench: export OPENBLAS_NUM_THREADS = 1
bench: setup
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable '.[bench]'
	$(BIN)/python -m benchmarks.worker_speed
	$(BIN)/python -m benchmarks.filter_speed
	$(BIN)/python -m benchmarks.backfill_speed
	$(BIN)/python -m benchmarks.device_logs
	$(BIN)/python -m benchmarks.map_load
	$(BIN)/python -m benchmarks.day_load
	$(BIN)/python -m benchmarks.ingest_speed
	$(BIN)/python -m benchmarks.gateway_cost

accuracy: setup
	$(BIN)/python -m benchmarks.accuracy
	$(BIN)/python -m benchmarks.devices
	$(BIN)/python -m benchmarks.alerts
	$(BIN)/python -m benchmarks.frames
	$(BIN)/python -m benchmarks.roads
	$(BIN)/python -m benchmarks.ranges
	$(BIN)/python -m benchmarks.carrier
	$(BIN)/python -m benchmarks.trips
	$(BIN)/python -m benchmarks.study
	$(BIN)/python -m benchmarks.tracking

# Pins the newest versions that fit pyproject.toml.
pins:
	$(PYTHON) -m venv --clear .venv
	$(BIN)/python -m pip install --quiet --editable '.[bench,dev]'
	$(BIN)/python -m pip list --format freeze --exclude-editable --exclude pip > constraints.txt
	touch .venv/installed

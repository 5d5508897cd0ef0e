PYTHON ?= python3
BIN := .venv/bin
export ROS_AUTOMATIC_DISCOVERY_RANGE := LOCALHOST
# The ROS wheels set this for their own environment; inherited from another, it hides their libraries.
unexport _ROS_WHEELS_BOOTSTRAP_COMPLETE

.PHONY: demo test lint bench

demo: .venv/installed
	$(BIN)/dhinf up config/demo/network.yaml --plant config/demo/plant.yaml --out runs/demo --realtime --samples 150 --steps 150

test: .venv/installed-dev
	$(BIN)/pytest -n 2 -m "not realtime" -rs
	@# A pause of the machine's host can fail a test that follows the wall clock, so a failed one runs once more.
	$(BIN)/pytest -m realtime -rs || $(BIN)/pytest -m realtime -rs --last-failed

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: .venv/installed-dev
	$(BIN)/python -m benchmarks $(ONLY)

.venv/installed: setup.py
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable ".[ros]"
	$(BIN)/python -m compileall -q dhinf_ros
	touch $@

.venv/installed-dev: .venv/installed
	$(BIN)/pip install --quiet --editable ".[ros,formats,dev]"
	touch $@

PYTHON ?= python3
BIN := .venv/bin
ROS_TESTS := test/ros
READER_TESTS := test/logs
TEST_TOOLS := pytest pytest-timeout pytest-xdist mujoco tclab
# A file stays with one worker, so that its tests share their designs. A third worker fills the waits of the ROS tests.
IN_PARALLEL := -n 3 --dist loadfile --no-loadscope-reorder
export ROS_AUTOMATIC_DISCOVERY_RANGE := LOCALHOST
# The ROS wheels set this for their own environment; inherited from another, it hides their libraries.
unexport _ROS_WHEELS_BOOTSTRAP_COMPLETE

.PHONY: demo test test-parallel test-readers test-realtime test-distros test-jazzy test-lowest lint style types bench

demo: .venv/installed
	rm -rf runs/demo
	PATH="$(CURDIR)/$(BIN):$$PATH" demo/run.sh runs/demo

test: test-parallel
	$(MAKE) --jobs 2 --output-sync test-realtime test-readers

test-parallel: .venv/installed-dev
	$(BIN)/pytest $(IN_PARALLEL) -m "not realtime" --ignore=$(READER_TESTS) -rs

# The tests on the wall clock mostly sleep, so these use the cores meanwhile, and give way to them.
test-readers: .venv/installed-dev
	nice -n 19 $(BIN)/pytest -n 2 -p no:cacheprovider -rs $(READER_TESTS)

test-realtime: .venv/installed-dev
	$(BIN)/pytest -m realtime -rs

test-distros: .venv/installed-dev test-jazzy test-lowest
	$(BIN)/pytest -rs $(ROS_TESTS)

test-jazzy: .venv-jazzy/installed
	.venv-jazzy/bin/pytest -rs $(ROS_TESTS)

test-lowest: .venv-lowest/installed
	.venv-lowest/bin/pytest $(IN_PARALLEL) -rs --ignore=$(ROS_TESTS)

lint: style types

style: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .

types: .venv/installed-dev
	$(BIN)/mypy

bench: .venv/installed-bench
	$(BIN)/python -m benchmarks $(ONLY)

.venv/installed: setup.py
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable ".[ros]" tclab
	$(BIN)/python -m compileall -q dhinf_ros
	touch $@

.venv/installed-dev: setup.py
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable ".[ros,formats,dev]"
	$(BIN)/pip install --quiet --no-deps pcgym  # only its equations are used, which need no more than numpy
	$(BIN)/python -m compileall -q dhinf_ros
	touch .venv/installed $@

.venv/installed-bench: .venv/installed-dev
	$(BIN)/pip install --quiet --editable ".[bench]"
	touch $@

.venv-jazzy/installed: setup.py
	$(PYTHON) -m venv .venv-jazzy
	.venv-jazzy/bin/pip install --quiet --editable ".[jazzy]" "numpy<2" $(TEST_TOOLS)
	touch $@

# Each "name>=version" of setup.py becomes "name==version".
.venv-lowest/installed: setup.py
	$(PYTHON) -m venv --clear .venv-lowest
	.venv-lowest/bin/pip install --quiet --upgrade pip  # an old one can search these pins for many minutes
	grep -oE '"[a-z0-9-]+>=[0-9.]+"' setup.py | tr -d '"' | sed 's/>=/==/' > .venv-lowest/lowest.txt
	.venv-lowest/bin/pip install --quiet --constraint .venv-lowest/lowest.txt --editable ".[formats]" $(TEST_TOOLS)
	touch $@

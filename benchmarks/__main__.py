"""python -m benchmarks [NAME ...]"""

import compileall
import os
import platform
import sys
import tempfile
from pathlib import Path

os.environ["OPENBLAS_NUM_THREADS"] = "1"
os.environ["ROS_AUTOMATIC_DISCOVERY_RANGE"] = "LOCALHOST"

from benchmarks import (
    changing,
    comparisons,
    coverage,
    days,
    dense,
    drift,
    faults,
    large_nodes,
    long_run,
    measured,
    memory,
    offline,
    on_ros,
    ranges,
    reading,
    refusals,
    room,
    soundness,
    spare_inputs,
    spoiled,
    stopping,
    unasked,
    verdicts,
)
from benchmarks.processes import comparison, exploring, monitoring
from benchmarks.robots import jobs as robots

MODULES = (
    comparisons,
    comparison,
    monitoring,
    exploring,
    robots,
    unasked,
    verdicts,
    memory,
    measured,
    room,
    spoiled,
    changing,
    offline,
    large_nodes,
    days,
    dense,
    drift,
    soundness,
    spare_inputs,
    ranges,
    reading,
    refusals,
    on_ros,
    long_run,
    stopping,
    faults,
)
BENCHMARKS = {job.__name__: job for module in MODULES for job in module.JOBS} | {"coverage": coverage.coverage}

if unknown := set(sys.argv[1:]) - set(BENCHMARKS):
    sys.exit(f"unknown benchmark {', '.join(unknown)}; expected any of {', '.join(BENCHMARKS)}")
# An installed package has its bytecode, as the baseline's libraries do; a checkout may not.
compileall.compile_dir(Path(__file__).parents[1] / "dhinf_ros", quiet=1)
print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}")
for name in sys.argv[1:] or BENCHMARKS:
    print(f"\n## {name}", flush=True)
    with tempfile.TemporaryDirectory() as folder:
        for line in BENCHMARKS[name](Path(folder)):
            print(line, flush=True)

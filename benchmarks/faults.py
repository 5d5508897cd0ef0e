"""Ten thousand seeded schedules of faults, duplicates and operators' commands, under the safety rules."""

import json
import os
import subprocess
import sys
import time
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

_SCHEDULES = 10_000
_PER_PROCESS = 500
_PROGRAM = Path(__file__).parents[1] / "test" / "support" / "schedules.py"


def _run_from(first: int) -> tuple[dict[str, int], dict[str, str]]:
    command = [sys.executable, str(_PROGRAM), str(first), str(first + _PER_PROCESS)]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


def fault_schedules(folder: Path) -> Iterator[str]:
    """Raises `AssertionError`, after naming the seeds, if any schedule breaks a rule or hangs."""
    began = time.monotonic()
    events: Counter[str] = Counter()
    failures: dict[str, str] = {}
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        for counts, failed in pool.map(_run_from, range(0, _SCHEDULES, _PER_PROCESS)):
            events.update(counts)
            failures |= failed
    yield f"{_SCHEDULES} schedules in {time.monotonic() - began:.0f} s; {len(failures)} broke a rule or hung"
    yield ", ".join(f"{count} {event}" for event, count in events.most_common())
    yield from (f"seed {seed}: {complaint}" for seed, complaint in failures.items())
    assert not failures


JOBS = [fault_schedules]

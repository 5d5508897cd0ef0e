"""Running dhinf as a user does."""

import contextlib
import importlib.util
import io
import json
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path
from unittest import mock

import pytest
import yaml

from dhinf_ros._cli.main import main
from dhinf_ros._network.loading import plain

ROOT = Path(__file__).resolve().parents[2]
CONFIG = ROOT / "config"
DHINF = [sys.executable, "-m", "dhinf_ros"]
# Shared machines pause for some tenths of a second now and then, which a node rightly takes for a fault.
PATIENT = {"state_timeout": 1.5, "max_misses": 20}
# On a clock that waits for the nodes, only their own timeouts are left on the wall clock.
UNHURRIED = {"max_misses": 1000, "peer_timeout": 30, "enable_timeout": 30}
needs_pcgym = pytest.mark.skipif(importlib.util.find_spec("pcgym") is None, reason="pcgym is not installed")
needs_ros = pytest.mark.skipif(importlib.util.find_spec("rclpy") is None, reason="rclpy is not installed")


@dataclass
class Result:
    code: int
    out: str
    err: str

    def json(self):
        assert self.code == 0, self.err
        return json.loads(self.out)


def dhinf(*arguments):
    """In this process, which saves the imports. An unexpected exception fails the test."""
    out, err = (io.TextIOWrapper(io.BytesIO(), "utf-8", write_through=True) for _ in range(2))
    with (
        mock.patch.object(sys, "argv", ["dhinf", *map(str, arguments)]),
        contextlib.redirect_stdout(out),
        contextlib.redirect_stderr(err),
        pytest.raises(SystemExit) as stop,
    ):
        main()
    return Result(stop.value.code, out.buffer.getvalue().decode(), err.buffer.getvalue().decode())


def run(*arguments, **options):
    done = subprocess.run([*DHINF, *map(str, arguments)], capture_output=True, text=True, timeout=200, **options)
    assert "Traceback" not in done.stderr + done.stdout, done.stderr
    return Result(done.returncode, done.stdout, done.stderr)


def write_yaml(path, content):
    path.write_text(yaml.safe_dump(plain(content), sort_keys=False, allow_unicode=True), encoding="utf-8")
    return path


def example_arguments(name):
    return [CONFIG / name / "network.yaml", "--plant", CONFIG / name / "plant.yaml"]


def wait_for(condition, what, seconds=60):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, f"no {what() if callable(what) else what} within {seconds} s"
        time.sleep(0.05)
    return found


def processes_of(out):
    """The ids of the processes of the run in this folder, by the words after run.json."""
    found = {}
    for entry in Path("/proc").glob("[0-9]*/cmdline"):
        with contextlib.suppress(OSError):
            words = entry.read_text().split("\0")
            if str(out / "run.json") in words:
                found[" ".join(words[words.index(str(out / "run.json")) + 1 :]).strip()] = int(entry.parent.name)
    return found


class Background:
    """A command whose output goes to a file. Leaving the block ends it."""

    def __init__(self, log, command, **options):
        self.log = log
        with log.open("w") as stream:
            self.process = subprocess.Popen(list(map(str, command)), stdout=stream, stderr=subprocess.STDOUT, **options)

    @property
    def output(self):
        return self.log.read_text()

    def expect(self, text, seconds=60, count=1):
        wait_for(lambda: self.output.count(text) >= count, lambda: f"'{text}' in\n{self.output}\n", seconds)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.process.terminate()
        try:
            self.process.wait(60)
        finally:
            self.process.kill()


def start_testbed(kind, folder, prefix=(), **options):
    return Background(
        folder / "testbed.txt",
        [*prefix, sys.executable, ROOT / "test" / "support" / "testbeds.py", kind, folder],
        **options,
    )


def truth(folder):
    """What the testbed has noted so far."""
    path = folder / "truth.jsonl"
    return [json.loads(line) for line in path.read_text().split("\n")[:-1]] if path.exists() else []

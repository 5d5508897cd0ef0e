"""The benchmarks on real rclpy."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

import dhinf_ros as dh
from benchmarks.offline import solve_traffic
from benchmarks.tools import DHINF, seconds_of, timed, write_case
from dhinf_ros._protocol.transport.messages import HEADER_SIZE
from dhinf_ros._replay.recorded_run import read_run
from dhinf_ros._ros.launch.isolation import claim_domain
from dhinf_ros._simulation import examples

_RATE, _ROUNDS = 200, 7


def _up(folder: Path, example: examples.Example, *options: object) -> list[object]:
    network, plant = write_case(folder, example)
    return [*DHINF, "up", network, "--plant", plant, "--out", folder / "run", "--samples", 50, *options]


def _summary(folder: Path) -> dict[str, Any]:
    return json.loads((folder / "run" / "summary.json").read_text())


def _wait(done: Callable[[], bool]) -> None:
    deadline = time.monotonic() + 200
    while not done():
        if time.monotonic() > deadline:
            raise TimeoutError("the bare processes did not finish")
        time.sleep(0.2)


def _bare(plan: dict[str, Any], names: list[str]) -> dict[str, list[float]]:
    locks: list[IO[str]] = []
    environment = os.environ | {"ROS_DOMAIN_ID": str(claim_domain(locks))}
    with tempfile.TemporaryDirectory() as scratch, locks[0]:
        folder = Path(scratch)
        (folder / "plan.json").write_text(json.dumps(plan))
        command = [sys.executable, Path(__file__).with_name("bare.py"), folder / "plan.json"]
        children = {name: subprocess.Popen([*command, name], env=environment) for name in names}
        try:
            _wait(lambda: all((folder / f"{name}.ready").exists() for name in names))
            time.sleep(4)  # discovery settles
            (folder / "go").touch()
            _wait(lambda: all((folder / f"{name}.json").exists() for name in names))
            for name, child in children.items():
                (folder / f"{name}.leave").touch()
                child.wait(30)
        finally:
            for child in children.values():
                child.kill()
        return {name: json.loads((folder / f"{name}.json").read_text()) for name in names}


def over_topics(folder: Path) -> Iterator[str]:
    example = examples.ring(25)
    traffic, arrivals, scripts = solve_traffic(example), defaultdict(list), defaultdict(list)
    for _, receiver, _, chain in traffic:
        arrivals[receiver].append(chain)
    for sender, receiver, payload, chain in traffic:
        scripts[sender].append((sum(hops < chain for hops in arrivals[sender]), receiver, HEADER_SIZE + len(payload)))
    for name, script in scripts.items():
        script.append((len(arrivals[name]), "", 0))
    network = dh.load_network(example[0])
    in_process, rounds = partial(dh.synthesize, network, dh.simulate(*example, samples=50)), []
    for _ in range(_ROUNDS):
        times = np.array(list(_bare({"scripts": scripts}, list(scripts)).values()))
        timed(_up(folder, example, "--steps", 5))
        rounds.append((_summary(folder)["solve_time"], times[:, 1].max() - times[:, 0].max(), seconds_of(in_process)))
    ours, bare, inside = np.median(rounds, axis=0)
    yield f"over topics {ours:.2f} s; {len(traffic)} bare hops {bare:.2f} s; in process {inside:.2f} s"
    yield f"{ours / (2 * bare + inside):.2f} of the allowed {2 * bare + inside:.2f} s"
    yield "round by round: " + ", ".join(f"{own / (2 * hops + alone):.2f}" for own, hops, alone in rounds)


def _fast_ring() -> examples.Example:
    network, plant = examples.ring(4)
    return network | {"sample_time": 1 / _RATE, "runtime": {"deadline": 0.9, "max_misses": 1000}}, plant


def _fast_heaters() -> examples.Example:
    """Four heaters, which get a memory, with their time sped up to the ring's rate."""
    network, plant = examples.heaters(4)
    for name, keys in network["subsystems"].items():
        keys["excitation"] = keys["excitation"] | {"bandwidth": 0.08 * _RATE}
        plant[name].pop("scenario", None)
    return network | {key: _fast_ring()[0][key] for key in ("sample_time", "runtime")}, plant


def _relay(steps: int, example: examples.Example) -> dict[str, list[float]]:
    graph = dh.load_network(example[0]).graph
    return _bare({"graph": graph, "steps": steps, "period": 1 / _RATE}, [*graph, "plant", "sink"])


def latency(folder: Path) -> Iterator[str]:
    return _latency(folder, _fast_ring())


def latency_with_memory(folder: Path) -> Iterator[str]:
    return _latency(folder, _fast_heaters(), "--samples", 600)


def _latency(folder: Path, example: examples.Example, *options: object) -> Iterator[str]:
    graph, steps, ours, bare = dh.load_network(example[0]).graph, 10 * _RATE, [], []
    for _ in range(3):
        timed(_up(folder, example, "--realtime", "--steps", steps, *options))
        recording = read_run(folder / "run").recording
        ours.append(
            np.quantile(
                np.concatenate([recording.rows(name).during("controlling").extra("#latency") for name in graph]),
                [0.5, 0.99],
            )
        )
        relayed = _relay(steps, example)
        bare.append(np.quantile(np.concatenate([relayed[name] for name in graph]), [0.5, 0.99]))
    for label, own, theirs in zip(("median", "p99"), np.median(ours, axis=0), np.median(bare, axis=0), strict=True):
        yield (f"{label}: {1e6 * own:.0f} us against {1e6 * theirs:.0f} us for the relay; {own / theirs:.2f} times")


def _node_megabytes(supervisor: int) -> float:
    children = Path(f"/proc/{supervisor}/task/{supervisor}/children").read_text().split()
    nodes = [pid for pid in children if "subsystems" in Path(f"/proc/{pid}/cmdline").read_text()]
    return (
        max(int(Path(f"/proc/{pid}/statm").read_text().split()[1]) for pid in nodes)
        * os.sysconf("SC_PAGE_SIZE")
        / 2**20
    )


def _a_minute_in_real_time(folder: Path) -> tuple[dict[str, Any], list[float]]:
    command, memory = _up(folder, _fast_ring(), "--realtime", "--steps", 60 * _RATE), []
    with subprocess.Popen(list(map(str, command)), stdout=subprocess.PIPE, text=True) as run:
        assert run.stdout is not None
        next(line for line in run.stdout if "controlling" in line)
        for pause in (10, 45):
            time.sleep(pause)
            memory.append(_node_megabytes(run.pid))
        run.stdout.read()
    return _summary(folder), memory


def real_time(folder: Path) -> Iterator[str]:
    shares = []
    for _ in range(5):
        summary, memory = _a_minute_in_real_time(folder)
        late, slips = _relay(60 * _RATE, _fast_ring())["plant"]
        shares.append(100 * np.array([summary["missed"], late]) / (4 * summary["steps"]))
        yield (
            f"missed {shares[-1][0]:.3f}%, bare {shares[-1][1]:.3f}%; the plant's clock slipped by "
            f"{summary['simulator_slips']} samples, bare {slips}; largest node {memory[0]:.1f} MB after 10 s, "
            f"{memory[1]:.1f} MB after 55 s"
        )
    ours, bare = np.median(shares, axis=0)
    yield f"median at {_RATE} Hz: {ours:.3f}% missed; the bare relay {bare:.3f}%"


def many_nodes(folder: Path) -> Iterator[str]:
    for size, processes in ((40, 40), (200, 4)):
        run = timed(_up(folder, examples.ring(size), "--steps", 50, "--processes", processes))
        summary = _summary(folder)
        yield (
            f"{size} nodes in {processes} processes: {summary['outcome']} in {run.seconds:.0f} s, of which the solve "
            f"{summary['solve_time']:.1f} s; gamma {summary['gamma']}"
        )


JOBS = [over_topics, latency, latency_with_memory, real_time, many_nodes]

"""The benchmarks that need no ROS."""

import sys
from collections.abc import Iterator
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np

import dhinf_ros as dh
from benchmarks.apart import Traffic, run_apart
from benchmarks.tools import DHINF, Timed, fit_network, seconds_of, timed, write_case
from dhinf_ros._design.analysis.lumping import lumped as lump
from dhinf_ros._design.solve.context import SolverContext
from dhinf_ros._design.solve.methods import request_for
from dhinf_ros._design.solve.synthesis import synthesis
from dhinf_ros._distributed.graph import tree_for_nodes
from dhinf_ros._distributed.site import Site, finish
from dhinf_ros._lmi.affine import Program
from dhinf_ros._lmi.plant import local_plants
from dhinf_ros._lmi.static import Static
from dhinf_ros._protocol.transport.messages import HEADER_SIZE
from dhinf_ros._simulation import examples
from dhinf_ros._solver.fronts import plan_fronts
from dhinf_ros._solver.interior_point import message_passing

BASELINE = [sys.executable, Path(__file__).with_name("cvxpy_baseline.py")]


def synthesized(files: tuple[Path, Path], repeats: int = 1) -> Timed:
    """A whole process of `dhinf synthesize`, which writes controller.json beside the files."""
    return timed([*DHINF, "synthesize", *files, "--out", files[0].with_name("controller.json")], repeats)


def against_cvxpy(files: tuple[Path, Path], solvers: list[str], turns: int = 3) -> Iterator[str]:
    """The two take turns, since the machine's speed drifts. The pair of median ratio is shown."""
    for solver in solvers:
        pairs = [(synthesized(files, 3), timed([*BASELINE, *files, solver])) for _ in range(turns)]
        ours, theirs = sorted(pairs, key=lambda pair: pair[1].processor / pair[0].processor)[turns // 2]
        yield f"dhinf: {ours}; cvxpy with {solver}: {theirs}; {theirs.processor / ours.processor:.1f} times"


def ring(folder: Path) -> Iterator[str]:
    return against_cvxpy(write_case(folder, examples.ring(250), 50), ["SCS", "CLARABEL"])


def long_ring(folder: Path) -> Iterator[str]:
    return against_cvxpy(write_case(folder, examples.ring(1000), 50), ["CLARABEL"], turns=1)


def dynamic(folder: Path) -> Iterator[str]:
    return against_cvxpy(write_case(folder, examples.masses(20), 200), ["CLARABEL"])


def scaling(folder: Path) -> Iterator[str]:
    runs = {
        size: synthesized(write_case(folder, examples.ring(size), 50), 3 if size < 5000 else 1)
        for size in (250, 2500, 10_000)
    }
    for size, run in runs.items():
        yield (
            f"ring of {size}: {run}; {run.processor / runs[250].processor:.1f} times the time, "
            f"{run.megabytes / runs[250].megabytes:.1f} the memory"
        )


def _grid(side: int) -> examples.Example:
    edges = [
        (i, i + step)
        for i in range(side**2)
        for step in (1, side)
        if i + step < side**2 and (step > 1 or (i + 1) % side)
    ]
    return examples.scalar_network(edges, side**2, 0.05, 0, coupling=0.04)


def _all_connected(size: int) -> examples.Example:
    network, plant = examples.masses(size)
    for name, keys in network["subsystems"].items():
        del keys["measured"], keys["sensor_weight"]
        keys["neighbors"] = [other for other in plant if other != name]
        plant[name]["A"] = {other: [[0.0, 0.0], [0.01, 0.0]] for other in keys["neighbors"]} | {
            name: [[1.0, 0.1], [-0.2, 0.9]]
        }
    return network, plant


def graphs(folder: Path) -> Iterator[str]:
    star = examples.scalar_network([(0, j) for j in range(1, 30)], 30, 0.05, 0, coupling=0.04)
    for label, example in (
        ("20 by 20 grid", _grid(20)),
        ("10 two-state nodes, all connected", _all_connected(10)),
        ("star of 30", star),
    ):
        files = write_case(folder, example, 100)
        network = dh.load_network(files[0])
        site, fits = Site(network.graph), fit_network(network, dh.read_log(network, files[1]))
        batches = Program(Static(), finish(local_plants(site, network.structures, fits))).batches
        yield (
            f"{label}: {synthesized(files)}; largest separator {finish(plan_fronts(site, batches)).largest_separator}"
        )


def per_sample(folder: Path) -> Iterator[str]:
    from benchmarks.cvxpy_baseline import largest_log_det

    keys, plant = examples.ring(3, sigma=0.4)
    energy, tight = (
        dh.load_network(keys | {"noise": {"model": model, "bound": 0.4}}) for model in ("energy", "per_sample")
    )
    log = dh.simulate(energy, plant, samples=10_000)
    quick, ours = (seconds_of(partial(dh.consistency_set, network, log, "s1"), 15) for network in (energy, tight))
    Z, following = log.values[[0, 2, 4, 1], :-1], log.values[:1, 1:]
    V = np.vstack([(following - dh.consistency_set(energy, log, "s1").center @ Z) / 0.4, Z])
    theirs = seconds_of(partial(largest_log_det, V, 1), 3)
    yield f"energy {1000 * quick:.1f} ms; per_sample {1000 * ours:.1f} ms; cvxpy with Clarabel {1000 * theirs:.0f} ms"
    yield f"{ours / quick:.1f} times the energy set, or {100 * ours / theirs:.1f}% of cvxpy"


def solve_traffic(example: examples.Example, reach: str = "neighbors") -> Traffic:
    """The messages of a static design with one site for each subsystem."""
    network = dh.load_network(example[0])
    fits = fit_network(network, dh.simulate(*example, samples=50))
    tree = tree_for_nodes(network.graph, reach)
    contexts = {name: SolverContext(Site(network.graph, name, tree), message_passing) for name in network.names}
    return run_apart(
        {
            name: synthesis(context, network.structures, {name: fits[name]}, request_for(network))
            for name, context in contexts.items()
        }
    )[1]


def messages(folder: Path) -> Iterator[str]:
    yield "| network | reach | messages | MB | longest chain | at 5 ms a hop |"
    cases = {f"ring of {size:,}": examples.ring(size) for size in (100, 1000)} | {"10 by 10 grid": _grid(10)}
    for (label, example), reach in product(cases.items(), ("neighbors", "all")):
        traffic = solve_traffic(example, reach)
        size = sum(8 * (HEADER_SIZE + len(payload)) for _, _, payload, _ in traffic)
        chain = max(hops for *_, hops in traffic)
        yield f"| {label} | {reach} | {len(traffic):,} | {size / 1e6:.1f} | {chain:,} | {0.005 * chain:.0f} s |"


def lumped(folder: Path) -> Iterator[str]:
    """The static design on the network as one subsystem, with the bound that follows for the whole noise vector."""
    yield (
        "| subsystems | samples, structured | samples, lumped | time, structured | time, lumped | gamma, structured "
        "| gamma, lumped |"
    )
    for size in (4, 8, 16, 24):
        network, plant = examples.ring(size, sigma=0.01)
        network = dh.load_network(network)
        cells = []
        for arrange in (lambda *both: both, lump):
            for samples in (4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192):
                try:
                    dh.synthesize(*arrange(network, dh.simulate(network, plant, samples=samples)))
                    break
                except dh.NoCertificate:
                    continue
            arranged = arrange(network, dh.simulate(network, plant, samples=200))
            cells.append(
                [
                    samples,
                    f"{seconds_of(partial(dh.synthesize, *arranged), 1):.2f} s",
                    f"{dh.synthesize(*arranged).gamma:.3f}",
                ]
            )
        yield f"| {size} | " + " | ".join(str(cell) for pair in zip(*cells, strict=True) for cell in pair) + " |"


def long_log(folder: Path) -> Iterator[str]:
    network, _ = write_case(folder, examples.ring(3))
    for rows in (100_000, 1_000_000):
        table = np.c_[0.1 * np.arange(rows), np.random.default_rng(0).normal(size=(rows, 6))]
        np.savetxt(
            folder / "log.csv",
            table,
            "%.10g",
            ",",
            header="time," + ",".join(f"s{i}/x,s{i}/u" for i in (1, 2, 3)),
            comments="",
        )
        run = timed(
            [
                sys.executable,
                "-c",
                "import sys, dhinf_ros; dhinf_ros.read_log(*sys.argv[1:])",
                network,
                folder / "log.csv",
            ]
        )
        yield (
            f"{rows:,} rows, {(folder / 'log.csv').stat().st_size / 1e6:.0f} MB: {run.seconds:.1f} s, "
            f"{run.megabytes:.0f} MB"
        )


JOBS = [ring, long_ring, dynamic, scaling, graphs, per_sample, messages, lumped, long_log]

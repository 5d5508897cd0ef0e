"""True loops whose commands act a sample earlier or later than in the log, and what the room for that costs."""

import json
import statistics
import time
from collections.abc import Iterator, Sequence
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import yaml
from scipy.linalg import block_diag

import dhinf_ros as dh
from benchmarks.memory import ABSENT, SEEDS, SHARED, reference_judge
from benchmarks.plants import unlogged
from dhinf_ros._arrays import Array, spectral_radius


class Truth(NamedTuple):
    """x+ = A x + B u and y = C x."""

    A: Array
    B: Array
    C: Array

    def shifted(self, lateness: Sequence[int]) -> "Truth":
        """With each input that many samples later. One that shows in the very next sample cannot be earlier."""
        A, B, C = self.A, self.B.copy(), self.C
        for column, samples in enumerate(lateness):
            if samples < 0 and not (C @ B[:, column]).any():
                B[:, column] = A @ B[:, column]
            for _ in range(samples):
                A = block_diag(A, 0)
                A[:-1, -1] = B[:, column]
                B, C = np.pad(B, [(0, 1), (0, 0)]), np.pad(C, [(0, 0), (0, 1)])
                B[:, column] = np.eye(len(A))[-1]
        return Truth(A, B, C)

    def radius(self, controller: dh.Controller) -> float:
        """The loop's spectral radius."""
        K = controller.state_space()
        return spectral_radius(np.block([[self.A + self.B @ K.D @ self.C, self.B @ K.C], [K.B @ self.C, K.A]]))

    def worst_radius(self, controller: dh.Controller) -> float:
        """Over every combination of inputs that are a sample early, on time, or a sample late."""
        return max(self.shifted(one).radius(controller) for one in product((-1, 0, 1), repeat=self.B.shape[1]))


def with_stated_delays(network: dict[str, Any], controller: dh.Controller) -> dict[str, Any]:
    """The network with the delays that this controller found, which asserts them."""
    found = controller._record.structures
    subsystems = {name: keys | {"input_delay": found[name].delay} for name, keys in network["subsystems"].items()}
    return network | {"subsystems": subsystems}


def room(folder: Path) -> Iterator[str]:
    """The reference families with stated weights, as they are and with their delays stated."""
    if not SHARED.exists():
        yield ABSENT
        return
    hidden = reference_judge()
    yield "| family | calmed | worst radius: stated, open | gain / limit: stated, open | CPU seconds: stated, open |"
    yield "|---|---|---|---|---|"

    def figures(network: dict[str, Any]) -> tuple[dh.Controller, list[float]]:
        began = time.process_time()
        controller = dh.synthesize(network, folder / "log.csv")
        seconds = time.process_time() - began
        controller.save(folder / "controller.json")
        truth = json.loads((folder / "truth.json").read_text())
        radius = Truth(*(np.array(truth[key]) for key in "ABC")).worst_radius(controller)
        return controller, [radius, hidden.judge(folder, folder / "controller.json")[1] / hidden.limit(folder), seconds]

    def row(name: str, runs: list[tuple[bool, list[float], list[float]]]) -> str:
        cells = [
            ", ".join(f"{summary([run[side][column] for run in runs]):.2f}" for side in (1, 2))
            for column, summary in enumerate([max, statistics.median, statistics.median])
        ]
        return f"| {name} | {sum(run[0] for run in runs)} of {len(runs)} | {' | '.join(cells)} |"

    everything = []
    for name, family in hidden.FAMILIES.items():
        runs = []
        for seed in SEEDS:
            network = yaml.safe_load((hidden.make(family, seed, folder) / "network.yaml").read_text())
            controller, with_room = figures(network)
            is_calmed = any(own.memory.move_weights for own in controller._record.structures.values())
            stated = figures(with_stated_delays(network, controller))[1] if is_calmed else with_room
            runs.append((is_calmed, stated, with_room))
        everything += runs
        yield row(name, runs)
    yield row("all", everything)


def room_in_own_families(_: Path) -> Iterator[str]:
    yield "| family | with room | worst radius |\n|---|---|---|"
    for family in unlogged.FAMILIES:
        found = []
        for seed in SEEDS[:3]:
            case = unlogged.case(family, seed)
            controller = dh.synthesize(case.network, case.log(2000, seed))
            found.append((controller.has_room, Truth(case.A, case.B, case.C).worst_radius(controller)))
        rooms, radii = zip(*found, strict=True)
        yield f"| {family} | {rooms.count(True)} of {len(rooms)} | {max(radii):.3f} |"


JOBS = [room, room_in_own_families]

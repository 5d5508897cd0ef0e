"""A plant file's scenario, by samples of control: its changes of set point, and its loads."""

import math

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._errors import BadInput
from dhinf_ros._network.model import Network
from dhinf_ros._network.plant import Plant

SetPointChanges = list[tuple[int, dict[str, float]]]
"""New set points, each after so many samples of control, in order."""


def runs_unbroken(plant: Plant) -> bool:
    """Whether a simulation lets control take over the moving plant, and does not put it at rest first."""
    return any(true.scenario or true.C is not None for true in plant.values())


class Scenario:
    """An event takes effect at the first sample at or after its time. Raises `BadInput` for one that cannot."""

    def __init__(self, network: Network, plant: Plant) -> None:
        self.set_points: dict[str, SetPointChanges] = {name: [] for name in network.names}
        self.loads: dict[str, list[tuple[int, dict[str, float]]]] = {name: [] for name in network.names}
        self._inputs = [(name, signal) for name, own in network.structures.items() for signal in own.inputs]
        for name, subsystem in network.subsystems.items():
            for event in sorted(plant[name].scenario, key=lambda event: event.time):
                try:
                    subsystem.check_set_point(event.set_point)
                except BadInput as error:
                    raise BadInput(f"plant: {name}.scenario: {error}") from None
                step = math.ceil(round(event.time / network.sample_time, 6))
                if event.set_point:
                    self.set_points[name].append((step, event.set_point))
                if event.load:
                    self.loads[name].append((step, event.load))

    def load_after(self, steps: int) -> Array:
        """What adds to the whole network's inputs once control has run for so many samples."""
        in_force = {
            (name, signal): value
            for name, changes in self.loads.items()
            for step, loads in changes
            if step <= steps
            for signal, value in loads.items()
        }
        return np.array([in_force.get(signal, 0.0) for signal in self._inputs])

"""The row that a node records for each sample. It is a JointState whose frame_id is the phase."""

from typing import NamedTuple

from dhinf_ros._arrays import spans
from dhinf_ros._network.model import Subsystem

PHASES = ("waiting", "collecting", "solving", "armed", "controlling", "safe")


class RowLayout(NamedTuple):
    """The `names` of a row's values, and the `places` among them of each of its parts."""

    names: list[str]
    places: dict[str, slice]


def row_layout(subsystem: Subsystem) -> RowLayout:
    """That of a subsystem's rows. The names that start with # are private."""
    own = subsystem.structure
    pose = subsystem.posed.keys.states if subsystem.posed else []
    parts = {
        "states": subsystem.keys.states,
        "inputs": subsystem.keys.inputs,
        "exogenous": subsystem.keys.exogenous,
        "sample": ["#sample"],
        "epoch": ["#epoch"],
        "latency": ["#latency"],
        "saturated": ["#saturated"],
        "pose": pose,
        "commands": [name for name in subsystem.sensed.keys.inputs if name not in own.inputs],  # a car's steering
        "y": [f"#y{row}" for row in range(len(own.C))],  # what Theta measured
        "theta": [f"#theta/{name}" for name in own.inputs],  # what it gave
        "cut": [f"#cut/{name}" for name in own.inputs],  # the shortfall of `Stepper.advance`
        "missing": [f"#missing/{name}" for name in own.neighbors],  # whose message did not come
        "offset": [f"#offset/{name}" for name in own.inputs],  # what Theta's output was added to
        "recall": ["#recall"],  # whether `Stepper.recall` was called
        "level": ["#level"],  # of caution
        "probe": [f"#probe/{name}" for name in own.inputs],  # what a probe added
        "tracked": [f"#tracked/{name}" for name in own.inputs],  # the argument of `Stepper.track`, or NaN
        "place": ["#place"],  # in the range of a schedule
        "leash": ["#leash"] if own.leader else [],  # `Stepper.leash`
        "placed": [f"#placed/{name}" for name in pose],  # where a vehicle was on the floor
        "wanted": [f"#wanted/{name}" for name in pose],  # where a vehicle was to be
    }
    names = [name for part in parts.values() for name in part]
    return RowLayout(names, dict(zip(parts, spans(map(len, parts.values())), strict=True)))

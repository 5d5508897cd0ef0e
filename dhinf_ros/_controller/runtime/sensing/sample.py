"""One sample of a subsystem's signals, as it was taken and as it is acted on."""

from dataclasses import dataclass, field
from typing import NamedTuple

from dhinf_ros._arrays import Array

BROKEN = "is not finite, or its message has the wrong size"


@dataclass(slots=True)
class Sample:
    """Unknown values are NaN, and `flaws` says why, by signal.

    A simulator gives `y` with its sensor noise. It, or the user, may give `applied`: the input that really acted before
    this sample. A playback gives `logged`, the input of this sample. `exact` is False if a state is
    held over from the sample before, or the sample is late: good enough to act on, but not to learn from.
    A vehicle's `x` is its odometry, once the node has worked that out from its `pose`, and `placed` is that
    pose on the floor. The `silent` states have a slow sensor, and hold its last reading.
    """

    k: int
    x: Array
    exogenous: Array
    y: Array | None = None
    applied: Array | None = None
    logged: Array | None = None
    baseline: Array | None = None
    flaws: dict[str, str] = field(default_factory=dict)
    exact: bool = True
    pose: Array | None = None
    placed: Array | None = None
    silent: tuple[int, ...] = ()


class Reading(NamedTuple):
    """What is believed of a sample: its states `x`, of which some may be NaN, and its measured outputs `y`.

    It `is_bridged` if a prediction or an earlier value stands in for any. A vehicle has a `pose` on the floor.
    """

    x: Array
    y: Array
    exogenous: Array
    exact: bool = True
    is_bridged: bool = False
    pose: Array | None = None
    silent: tuple[int, ...] = ()

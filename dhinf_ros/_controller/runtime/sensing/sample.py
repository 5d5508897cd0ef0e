"""One sample of a subsystem's signals."""

from dataclasses import dataclass, field

from dhinf_ros._arrays import Array


@dataclass(slots=True)
class Sample:
    """Unknown values are NaN, and `flaws` says why, by signal.

    A simulator gives `y` with its sensor noise, and `applied`: the input that really acted before
    this sample. A playback gives `logged`, the input of this sample. `exact` is False if a state is
    held over from the sample before, or the sample is late: good enough to act on, but not to learn from.
    A vehicle's `x` is its odometry, once the node has worked that out from its `pose`.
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

"""What one file or sheet holds of a network's signals."""

from dataclasses import dataclass, field
from typing import Literal

from dhinf_ros._logs.resampling import Series
from dhinf_ros._network.model import Signal


@dataclass(frozen=True)
class Part:
    """Signals with their times, before they are put on one clock.

    Attributes:
        label: the file's name, for messages.
        series: the signals that it holds. Their times are in seconds since `origin`.
        origin: in seconds on the file's clock; None if it has no clock.
        layout: "rows" if a blank means that the value is unknown, "sparse" if it means that no message came,
            and "messages" for a bag.
        clock: where the times came from, in words.
        lacks: why the network's other signals are not there; empty if all are.
        notes: warnings.
    """

    label: str
    series: dict[Signal, Series]
    origin: float | None
    layout: Literal["rows", "sparse", "messages"]
    clock: str
    lacks: str = ""
    notes: list[str] = field(default_factory=list)

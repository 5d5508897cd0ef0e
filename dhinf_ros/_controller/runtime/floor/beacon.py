"""What a vehicle tells those that are near it, and those that it leads or follows, after each command."""

import math
from typing import NamedTuple

import numpy as np

from dhinf_ros._arrays import Array

INTENT_POINTS = 13
_INTENT_STEP = 0.3  # seconds


def intent_times(sample_time: float) -> Array:
    """The seconds from now for which a vehicle tells where it is to be, as (INTENT_POINTS,)."""
    return max(_INTENT_STEP, sample_time) * np.arange(INTENT_POINTS)


class Intent(NamedTuple):
    """What a vehicle's controller means to do.

    Attributes:
        poses: Its reference at the `intent_times`, as (INTENT_POINTS, 3).
        is_held: Whether it lags that reference so far that it should be taken to stand.
        ordered_at: The sample in which it, or the leader of its formation, was given its goal. With none it is -1.
        pace: The share of its own speed at which that leader goes.
        wish: The highest pace that it and all its followers can keep.
    """

    poses: Array
    is_held: bool = True
    ordered_at: float = -1.0
    pace: float = 0.0
    wish: float = 0.0


class Beacon(NamedTuple):
    """Lengths are on the floor, in metres.

    Attributes:
        k: The sample that it was sent in.
        position: The vehicle's. It would come to rest within `coasting` of the point `middle`, if it were told to.
        radius: Its own, with the doubt about its position. It is 0 for a vehicle that keeps clear of nobody.
        top_speed: In metres a second.
    """

    k: int
    position: complex
    middle: complex
    coasting: float
    radius: float
    top_speed: float
    intent: Intent

    def packed(self) -> Array:
        """All but `k`."""
        points = self.position.real, self.position.imag, self.middle.real, self.middle.imag
        flags = self.intent[1:]
        return np.concatenate(
            [(*points, self.coasting, self.radius, self.top_speed, *flags), self.intent.poses.ravel()]
        )

    @classmethod
    def unpacked(cls, k: int, values: Array) -> "Beacon | None":
        """None for anything that `packed` did not give."""
        head = values[: -3 * INTENT_POINTS].tolist()
        if len(head) != 11 or not math.isfinite(values.sum()):
            return None
        x, y, east, north, coasting, radius, top_speed, is_held, ordered_at, pace, wish = head
        intent = Intent(values[len(head) :].reshape(-1, 3).copy(), bool(is_held), ordered_at, pace, wish)
        return cls(k, complex(x, y), complex(east, north), coasting, radius, top_speed, intent)

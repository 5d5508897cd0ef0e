"""What a vehicle tells those that are near it, and those that it leads or follows, after each command."""

import math
from typing import NamedTuple

import numpy as np

from dhinf_ros._arrays import Array

CREEP = 0.1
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
        is_busy: Whether it has yet to reach its goal.
        ordered_at: The sample in which it, or the leader of its formation, was given its goal. With none it is -1.
        pace: The share of its own speed at which that leader goes.
        wish: The highest pace that it and all its followers can keep.
    """

    poses: Array
    is_held: bool = True
    is_busy: bool = False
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
        still_for: The seconds for which it promises to use no more than the share `CREEP` of that.
    """

    k: int
    position: complex
    middle: complex
    coasting: float
    radius: float
    top_speed: float
    still_for: float
    intent: Intent

    def reach(self, seconds: float) -> float:
        """How far its commands of so many further seconds may take it."""
        return self.top_speed * (seconds - (1 - CREEP) * min(self.still_for, seconds))

    def packed(self) -> Array:
        """All but `k`."""
        points = self.position.real, self.position.imag, self.middle.real, self.middle.imag
        sizes = self.coasting, self.radius, self.top_speed, self.still_for
        return np.concatenate([(*points, *sizes, *self.intent[1:]), self.intent.poses.ravel()])

    @classmethod
    def unpacked(cls, k: int, values: Array) -> "Beacon | None":
        """None for anything that `packed` did not give."""
        head = values[: -3 * INTENT_POINTS].tolist()
        if len(head) != 13 or not math.isfinite(values.sum()):
            return None
        x, y, east, north, coasting, radius, top_speed, still_for, is_held, is_busy, *formation = head
        intent = Intent(values[len(head) :].reshape(-1, 3).copy(), bool(is_held), bool(is_busy), *formation)
        return cls(k, complex(x, y), complex(east, north), coasting, radius, top_speed, still_for, intent)

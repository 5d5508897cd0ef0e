"""The last stage of a vehicle's command, which keeps it clear of the others and within its area.

A vehicle's *stopping disc* holds all places that its centre would pass if it were told to stop now. Another's is known
from its last beacon, and is grown by all that this one can have driven since. In each sample a vehicle may use only a
small share of the gap between the two discs, less both radii. The other obeys the same rule, so the gap stays open.
"""

import cmath
import math
from collections.abc import Iterable
from typing import NamedTuple

_LEAST_SAMPLES = 4  # in which a gap may be used up; two vehicles then take half of it at most, with room for errors
_LEAST_LAGS = 2.0  # the same in lags, so that no harder braking is asked for than the drive has shown


class Disc(NamedTuple):
    """Somebody's centre is within `spread` of the point `middle`, and its body within `radius` of that centre."""

    middle: complex
    spread: float
    radius: float


def closing_time(sample_time: float, lag: float) -> float:
    """A vehicle's speed towards anything is at most the gap over these seconds."""
    return max(_LEAST_SAMPLES * sample_time, _LEAST_LAGS * lag)


def speed_among(own: Disc, direction: float, others: Iterable[Disc], closing: float) -> float:
    """The highest speed that a vehicle may have in this `direction` on the floor. `closing` is its `closing_time`."""
    allowed = math.inf
    for other in others:
        distance, bearing = cmath.polar(other.middle - own.middle)
        spread = own.spread + other.spread
        width = math.asin(spread / distance) if spread < distance else math.pi  # of the directions that it may be in
        nearing = math.cos(max(abs(math.remainder(direction - bearing, math.tau)) - width, 0))
        if nearing > 0:
            allowed = min(allowed, max(distance - spread - own.radius - other.radius, 0) / closing / nearing)
    return allowed


def speed_within(own: Disc, direction: float, area: tuple[complex, ...], closing: float) -> float:
    """The same for its centre, in the `area` between a low and a high corner."""
    low, high = area
    heading, allowed = cmath.rect(1, direction), math.inf
    for part in ("real", "imag"):
        if nearing := getattr(heading, part):
            gap = getattr(high - own.middle if nearing > 0 else own.middle - low, part) - own.spread
            allowed = min(allowed, max(gap, 0) / closing / abs(nearing))
    return allowed

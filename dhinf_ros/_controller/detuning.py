"""The cautious forms of a controller, and the plants on which each was found stable. No proof rests on them."""

from pydantic import Field

from dhinf_ros._network.validation import Stored

DELAYS = (0, 1, 2, 3, 4, 6, 8)
"""The further dead times that are judged, and that a probe looks for, in units of `Caution.delay_unit`."""

_WIDE_FAMILY = ((0, 8.0), (4, 2.0))  # delays, each with a gain

STANDING = (
    "Gamma is proven for level 0 alone, with no probe. The gain ranges are judged on the fitted model, and are no "
    "proof. A change of level makes no jump in a command, and no bound is proven across it."
)


class Detuning(Stored):
    """One level: Theta's output is multiplied by `share`, and what its integrators sum by `integral_share`.

    Attributes:
        stable_gains: For each of the `DELAYS`, the least and the largest factor on the actuators' effect under which
            the loop is stable. Both are 0 where there is none.
    """

    share: float = Field(gt=0, le=1)
    integral_share: float = Field(gt=0, le=1)
    stable_gains: tuple[tuple[float, float], ...] = Field(min_length=len(DELAYS), max_length=len(DELAYS))

    def most_gain(self, delay: int) -> float:
        """The largest factor, under one of the `DELAYS`."""
        return self.stable_gains[DELAYS.index(delay)][1]


class Caution(Stored):
    """A subsystem's `levels`: the full controller, and then ever slower ones. `delay_unit` is in samples."""

    standing: str = STANDING
    delay_unit: int = Field(ge=1, le=1000)
    levels: tuple[Detuning, ...] = Field(min_length=1)

    def at(self, level: int) -> Detuning:
        """That level, or the slowest if there are fewer."""
        return self.levels[min(level, len(self.levels) - 1)]

    @property
    def wide_level(self) -> int:
        """The one that a swinging loop goes to: the first for a far wider family of plants, or else the slowest."""
        is_wide = (all(one.most_gain(delay) >= gain for delay, gain in _WIDE_FAMILY) for one in self.levels)
        return next((level for level, wide in enumerate(is_wide) if wide), len(self.levels) - 1)


def delay_unit_for(response: float) -> int:
    """The samples in which a loop with this response time, in samples, counts a dead time."""
    return min(max(int(response / 10), 1), 1000)


def unjudged(response: float) -> Caution:
    """For a loop that cannot be judged. It is taken to have the customary gain margin of 2, and no more."""
    gains = ((0.5, 2.0), (0.5, 1.0), *[(0.0, 0.0)] * (len(DELAYS) - 2))
    full = Detuning(share=1, integral_share=1, stable_gains=gains)
    return Caution(delay_unit=delay_unit_for(response), levels=(full,))

"""Signals in radians that are equal after a whole turn."""

import math
from collections.abc import Sequence

import numpy as np

from dhinf_ros._arrays import Array

TURN = 2 * math.pi


def nearest_turn(angle: Array | float, near: Array | float) -> Array:
    """The equal of each angle that is within half a turn of `near`. Where that is NaN, the angle stays."""
    return np.asarray(angle + TURN * np.nan_to_num(np.round(np.subtract(near, angle) / TURN), posinf=0, neginf=0))


def unwrapped(angles: Array, near: float | None) -> Array:
    """A logged angle (samples,) with no jump of a turn. Its median is `near` that, or else most values stay."""
    known = np.isfinite(angles)
    if not known.any():
        return angles
    turns = np.r_[0, -np.cumsum(np.round(np.diff(angles[known]) / TURN))]
    if near is None:
        turns -= np.round(np.median(turns))
    else:
        turns += np.round((near - np.median(angles[known] + TURN * turns)) / TURN)
    smooth = angles.copy()
    smooth[known] += TURN * turns
    return smooth


def turn_jumps(values: Array, turn: float = TURN) -> Array:
    """The places among `values` (samples,) that are a whole `turn` from the one before, if the signal wraps."""
    known = np.flatnonzero(np.isfinite(values))
    steps = np.abs(np.diff(values[known]))
    is_jump = steps > turn / 2
    # It then spans one turn, give or take its noise, and but for the turn each jump is an ordinary step.
    if not is_jump.any() or is_jump.all() or np.ptp(values[known]) > 1.1 * turn:
        return known[:0]
    ordinary = steps[~is_jump].max()
    stands_out = steps[is_jump].min() > 2 * ordinary  # as the largest steps of mere noise do not
    wraps = stands_out and np.abs(steps[is_jump] - turn).max() <= min(2 * ordinary, 0.4 * turn)
    return known[1:][is_jump] if wraps and np.median(steps[~is_jump]) < turn / 10 else known[:0]


class Unwrapper:
    """Follows the `angles` among a subsystem's `states` from sample to sample. The first are taken `near` these."""

    def __init__(self, states: Sequence[str], angles: Sequence[str], near: Array) -> None:
        self._places = [states.index(angle) for angle in angles]
        self.restart(near)

    def restart(self, near: Array) -> None:
        """Forget the turns so far. `near` (states,) is NaN where any turn will do."""
        self._last = near[self._places]

    def unwrapped(self, x: Array) -> Array:
        """The states (states,), with each angle within half a turn of the one last noted."""
        if self._places:
            x = x.copy()
            x[self._places] = nearest_turn(x[self._places], self._last)
        return x

    def note(self, x: Array) -> None:
        """Take these unwrapped states as the newest."""
        if self._places:
            self._last = np.where(np.isfinite(x[self._places]), x[self._places], self._last)

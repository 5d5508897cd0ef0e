"""Riding through a reading that is wild or missing."""

import math

import numpy as np

from dhinf_ros import _thresholds
from dhinf_ros._arrays import Array
from dhinf_ros._network.model import Subsystem

_RECENT = 200  # samples
_MEMORY = 10  # samples, over which the prediction's bias and its errors are averaged


class Glitches:
    """Each sample: `bridged`, then `note`, and `expect` once the command is known. `count` is of the samples bridged.

    `noise` is each state's, or None where no finite reading is to be doubted. At `most` so many in a row are bridged.
    """

    def __init__(self, subsystem: Subsystem, noise: Array | None, most: int) -> None:
        states = subsystem.structure.states
        low, high = subsystem.limits(states)
        self._rows = [
            (place, low[place].item(), high[place].item())
            for place, state in enumerate(states)
            if state in subsystem.watched_states
        ]
        self._noise, self._most = noise, most
        self._expected: list[float] = []
        self._allowed = [math.inf] * len(states)
        self._bias, self._squares = np.zeros(len(states)), np.zeros(len(states))
        self._last = self._predicted = np.full(len(states), np.nan)
        self._seen = self._in_a_row = self.count = 0
        self._since = _RECENT

    @property
    def is_recent(self) -> bool:
        """Whether there was one lately."""
        return self._since < _RECENT

    def bridged(self, x: Array) -> Array:
        """`x` itself if it is believed, and else a copy with the prediction in place of each glitch.

        A wild reading within the limits is believed the second time, since the plant may really have been pushed.
        """
        if self._in_a_row >= self._most or not self._expected:
            return x
        result, values = x, x.tolist()
        for place, low, high in self._rows:
            value, expected = values[place], self._expected[place]
            is_wild = abs(value - expected) > self._allowed[place] and not (self._in_a_row and low <= value <= high)
            if is_wild or not math.isfinite(value):
                result = result.copy()
                result[place] = expected
        return result

    def note(self, x: Array, is_bridged: bool) -> None:
        """The states that this sample goes on with."""
        self._in_a_row = self._in_a_row + 1 if is_bridged else 0
        self.count += is_bridged
        self._since = 0 if is_bridged else self._since + 1
        error = x - self._predicted - self._bias
        if not is_bridged and math.isfinite(sum(error.tolist())):
            self._seen += 1
            share = 1 / min(self._seen, _MEMORY)
            self._bias += share * error
            self._squares += share * (error * error - self._squares)
        self._last = x

    def expect(self, predicted: Array | None, unforeseen: Array) -> None:
        """The model's next states, and how far the neighbours' inputs may take them from that. With None they stay."""
        if predicted is None:
            self._expected, self._allowed = self._last.tolist(), [math.inf] * len(self._last)
            return
        self._predicted, expected = predicted, predicted + self._bias
        self._expected = expected.tolist()
        if self._noise is not None and self._seen >= _MEMORY:
            usual = np.maximum(self._noise, np.sqrt(self._squares))
            # A large move may be predicted badly.
            self._allowed = (_thresholds.OUTLYING * usual + np.abs(expected - self._last) + unforeseen).tolist()

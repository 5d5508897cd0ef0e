"""Riding through a reading that is wild or missing."""

import math

import numpy as np

from dhinf_ros import _thresholds
from dhinf_ros._arrays import Array
from dhinf_ros._controller.runtime.sensing.reach import Reach
from dhinf_ros._network.model import Subsystem

_RECENT = 200  # samples
_MEMORY = 10  # samples, over which the prediction's bias and its errors are averaged


class Glitches:
    """Each sample: `bridged`, then `note`, and `expect` once the command is known. `count` is of the samples bridged.

    Args:
        noise: Each state's, or None where only a reading beyond the plant's `reach` is to be doubted.
        most: The most samples in a row that are bridged.
    """

    def __init__(self, subsystem: Subsystem, noise: Array | None, reach: Reach, most: int) -> None:
        states = subsystem.structure.states
        low, high = subsystem.limits(states)
        self._rows = [
            (place, low[place].item(), high[place].item())
            for place, state in enumerate(states)
            if state in subsystem.watched_states
        ]
        self._noise = noise
        self._reach = reach
        self._most = most
        self._expected: list[float] = []
        self._allowed = [math.inf] * len(states)
        self._utmost = self._allowed
        self._read = [math.nan] * len(states)
        self._bias = np.zeros(len(states))
        self._squares = np.zeros(len(states))
        self._last = self._predicted = np.full(len(states), np.nan)
        self._seen = self._in_a_row = self.count = 0
        self._since = _RECENT

    @property
    def is_recent(self) -> bool:
        """Whether there was one lately."""
        return self._since < _RECENT

    def bridged(self, x: Array) -> tuple[Array, list[int]]:
        """Judge the readings `x` (states,).

        A wild reading is believed the second time, if a push can explain it. After a hard push the plant is still
        moving, whereas a sensor that has failed repeats its value.

        Returns:
            `x` itself if it is believed, and else a copy with the prediction in place of each glitch. Once no more
            may be bridged it is `x`, and the list has the places of the readings that cannot be true.
        """
        result, untrue = x, []
        before, self._read = self._read, x.tolist()
        for place, low, high in self._rows if self._expected else ():
            value, expected = self._read[place], self._expected[place]
            miss = abs(value - expected)
            is_wild = miss > self._allowed[place]
            is_stuck = is_wild and value == before[place] and miss > self._reach.ordinary[place]
            is_untrue = miss > self._utmost[place] or (is_stuck and self._in_a_row > 0)
            is_pushed = self._in_a_row > 0 and low <= value <= high and math.isfinite(before[place])
            if self._in_a_row >= self._most:
                untrue += [place] if is_untrue else []
            elif is_untrue or (is_wild and not is_pushed) or not math.isfinite(value):
                result = result.copy()
                result[place] = expected
        return result, untrue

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

    def expect(self, predicted: Array | None, unforeseen: Array, effort: float) -> None:
        """Set what the next readings are judged by.

        Args:
            predicted: The model's next states. With None they are expected to stay.
            unforeseen: How far the neighbours' inputs may take the states from that, as (states,).
            effort: By what factor inputs with no limits have passed the ranges that the reach was worked out for.
        """
        if predicted is None:
            self._expected = self._last.tolist()
            self._allowed = [math.inf] * len(self._last)
            self._utmost = (effort * self._reach.utmost).tolist()
            return
        self._predicted = predicted
        expected = predicted + self._bias
        self._expected = expected.tolist()
        room = np.abs(expected - self._last) + unforeseen  # a large move may be predicted badly
        self._utmost = (effort * self._reach.utmost + room).tolist()
        if self._noise is not None and self._seen >= _MEMORY:
            usual = np.maximum(self._noise, np.sqrt(self._squares))
            self._allowed = (_thresholds.OUTLYING * usual + room).tolist()

"""Riding through a reading that is wild or missing."""

import math

import numpy as np

from dhinf_ros import _thresholds
from dhinf_ros._arrays import Array
from dhinf_ros._controller.compiled.regime import ActiveModel

_RECENT = 200  # samples
_MEMORY = 10  # samples, over which the prediction's bias and its errors are averaged


class Glitches:
    """Each sample: `bridged`, then `note`, and `expect` once the command is known. It keeps a `count` of them.

    `predicted` holds the model's next states, and is NaN until there are any.
    """

    def __init__(self, model: ActiveModel) -> None:
        self._model = model
        subsystem = model.now.subsystem
        states = subsystem.structure.states
        low, high = subsystem.limits(states)
        self._rows = [
            (place, low[place].item(), high[place].item())
            for place, state in enumerate(states)
            if state in subsystem.watched_states and not model.now.periods.get(place)  # the estimator judges those
        ]
        self._most = model.now.network.keys.runtime.max_glitches
        self._expected: list[float] = []
        self._allowed = [math.inf] * len(states)
        self._utmost = self._allowed
        self._read = [math.nan] * len(states)
        self._bias = np.zeros(len(states))
        self._squares = np.zeros(len(states))
        self._last = self.predicted = np.full(len(states), np.nan)
        self._seen = self._in_a_row = self.count = 0
        self._since = _RECENT

    @property
    def is_recent(self) -> bool:
        """Whether there was one lately."""
        return self._since < _RECENT

    def bridged(self, x: Array) -> tuple[Array | None, list[int]]:
        """Judge the readings `x` (states,).

        A wild reading is believed the second time, if a push can explain it. After a hard push the plant is still
        moving, whereas a sensor that has failed repeats its value.

        Returns:
            A copy of `x` with the prediction in place of each glitch, or None if nothing is bridged. Once no more may
            be, the list has the places of the readings that cannot be true.
        """
        result = None
        untrue = []
        before, self._read = self._read, x.tolist()
        for place, low, high in self._rows if self._expected else ():
            value, expected = self._read[place], self._expected[place]
            miss = abs(value - expected)
            is_wild = miss > self._allowed[place]
            is_stuck = is_wild and value == before[place] and miss > self._model.now.reach.ordinary[place]
            is_untrue = miss > self._utmost[place] or (is_stuck and self._in_a_row > 0)
            is_pushed = self._in_a_row > 0 and low <= value <= high and math.isfinite(before[place])
            if self._in_a_row >= self._most:
                if is_untrue:
                    untrue.append(place)
            elif is_untrue or (is_wild and not is_pushed) or not math.isfinite(value):
                result = x.copy() if result is None else result
                result[place] = expected
        return result, untrue

    def note(self, x: Array, is_bridged: bool) -> None:
        """The states that this sample goes on with."""
        self._in_a_row = self._in_a_row + 1 if is_bridged else 0
        self.count += is_bridged
        self._since = 0 if is_bridged else self._since + 1
        error = x - self.predicted - self._bias
        if not is_bridged and math.isfinite(sum(error.tolist())):
            self._seen += 1
            share = 1 / min(self._seen, _MEMORY)
            self._bias += share * error
            self._squares += share * (error * error - self._squares)
        self._last = x

    def expect(self, predicted: Array | None, unforeseen: Array | float, effort: float) -> None:
        """Set what the next readings are judged by.

        Args:
            predicted: The model's next states. With None they are expected to stay.
            unforeseen: How far the neighbours' inputs may take the states from that, as (states,).
            effort: By what factor inputs with no limits have passed the ranges that the reach was worked out for.
        """
        regime = self._model.now
        if predicted is None:
            self.predicted = np.full(len(self._last), np.nan)
            self._expected = self._last.tolist()
            self._allowed = [math.inf] * len(self._last)
            self._utmost = (effort * regime.reach.utmost).tolist()
            return
        self.predicted = predicted
        expected = predicted + self._bias
        self._expected = expected.tolist()
        room = np.abs(expected - self._last) + unforeseen  # a large move may be predicted badly
        self._utmost = (effort * regime.reach.utmost + room).tolist()
        if regime.is_statistical and self._seen >= _MEMORY:  # a wild reading would disprove a hard bound
            usual = np.maximum(regime.scales.noise, np.sqrt(self._squares))
            self._allowed = (_thresholds.OUTLYING * usual + room).tolist()

"""Getting used to a load that never rests, so that it does not raise one doubt after another."""

import math

_NEWS = 2.0  # times what was last explained
_FIRST_TRUCE = 60  # response times, after which all is forgotten; each further truce is four times as long
_LONGEST_TRUCE = 1000
_FORGETTING = 100  # response times, in which the size of a load that has gone is forgotten


class Habit:
    """The misfit, and the time at a limit, that a load has explained. Times are in samples, as `response` is."""

    def __init__(self, response: int) -> None:
        self._response = response
        self._misfit = self._pinned = 0.0
        self._truce = _FIRST_TRUCE
        self._until = math.inf
        self._now = 0

    def pass_time(self, now: int, misfit: float) -> None:
        """Forget a little if the `misfit` has gone, and all at the end of a truce, as the explanation may be wrong."""
        if now >= self._until:
            self._misfit = self._pinned = 0.0
            self._until = math.inf
        if misfit < self._misfit / _NEWS:
            self._misfit *= math.exp((self._now - now) / (_FORGETTING * self._response))
        self._now = now

    def accept(self, misfit: float, pinned: int) -> None:
        """A doubt has ended with so much explained."""
        self._misfit = max(self._misfit, misfit)
        self._pinned = max(self._pinned, pinned)
        if self._until == math.inf:
            self._until = self._now + self._truce * self._response
            self._truce = min(4 * self._truce, _LONGEST_TRUCE)

    def is_news(self, misfit: float) -> bool:
        """Whether this is far more than was explained."""
        return misfit > _NEWS * self._misfit

    def is_long(self, pinned: int) -> bool:
        """The same, for so many samples at a limit."""
        return pinned > _NEWS * self._pinned

"""How fast a subsystem goes through its trajectory: slowly while it cannot hear its leader, or waits for someone."""

import numpy as np

from dhinf_ros._arrays import Array

_SILENCE = 3  # samples; fewer are the ordinary loss that the certificate covers
_CATCHING_UP = 1.15
_GAINING = 0.4  # of its speed, in a response time
_RELEASE = 8  # response times; the follower must take up the leader's error again before it is let go of


class Pace:
    """`speed` is in samples of the trajectory for each sample, and `behind` the samples that a silence has cost it.

    With no message, Theta takes the leader's error for zero. So the last one is `held_back` from the reference.
    A vehicle that waits goes at a `share` of its speed, and does not make up for that.
    """

    def __init__(self, response: float, outputs: int) -> None:
        self._response = response
        self._silent = 0
        self._heard = self.share = 1.0
        self.behind = 0.0
        self.held_back = self._last = np.zeros(outputs)

    @property
    def speed(self) -> float:
        return self._heard * self.share

    def restrain(self, share: float) -> None:
        """Move towards this share. It slows down more quickly than it speeds up."""
        self.share += min(max(share - self.share, -1 / self._response), _GAINING / self._response)

    def note(self, errors: Array | None) -> None:
        """Take the leader's errors, or None if it was not heard. `held_back` is a new array if it has changed."""
        self._silent = self._silent + 1 if errors is None else 0
        held_back = self.held_back
        goal = min(1 + self.behind / (2 * self._response), _CATCHING_UP)
        if self._silent >= _SILENCE:
            held_back, goal = self._last, 0.0
        elif errors is not None:
            self._last = errors
            fading = held_back * (1 - 1 / (_RELEASE * self._response))
            held_back = fading * (np.abs(fading) > 1e-3 * np.abs(errors))
        if held_back.tolist() != self.held_back.tolist():
            self.held_back = held_back
        self._heard += min(max(goal - self._heard, -1 / self._response), 1 / self._response)
        self.behind += 1 - self._heard

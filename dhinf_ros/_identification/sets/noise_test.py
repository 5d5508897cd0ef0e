"""Whether new transitions still fit a consistency set and its noise model."""

from collections import deque
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._identification.sets.consistency import ConsistencySet

_STATISTICAL_WINDOW = 20
_STATISTICAL_SIGMAS = 4.0
_LASTING = 41  # samples; an experiment changes its inputs more often
_GLITCH = 0.15  # of what a window allows; a glitch and its echo in the filters then fill less than all


@dataclass(frozen=True, eq=False)
class NoiseTest:
    """`models` covers every regressor, as deviations from `origin`. The noise is `level` times a unit vector.

    `longest_repeat` is, for each state, the most samples in a row that had one value in the log. `allowance`
    is the largest residual, in units of the noise level, that the expected loads on the inputs can cause.
    `extent` has the lowest and the highest value in the log of each state and then each input.
    """

    model: str
    models: ConsistencySet
    origin: Array
    level: Array
    count: int
    longest_repeat: Array | None = None
    allowance: float = 0.0
    extent: Array | None = None

    def for_center(self, models: ConsistencySet, center: Array, origin: Array, level: Array) -> "NoiseTest":
        """That of another model of the same log. Its `center` has the columns of the `models`, and then exact ones."""
        further = center.shape[1] - len(models.H)
        full = ConsistencySet(center, models.R, np.pad(models.H, (0, further)))
        return replace(self, models=full, origin=origin, level=level)

    @cached_property
    def _whitening(self) -> tuple[Array, float]:
        inverse = np.linalg.inv(self.level)
        return inverse, float(np.linalg.norm(inverse @ self.models.R, 2))

    def residual_and_excess(self, regressors: Array, following: Array, but_loads: bool = False) -> tuple[Array, Array]:
        """Per column, in units of the noise level: the residual's size, and the least that any member leaves.

        With `but_loads`, the columns are in the order of time, and the residual's running median is taken off.
        """
        inverse, reach = self._whitening
        Z = np.ones((len(self.models.H), regressors.shape[1]))
        Z[: len(self.origin)] = regressors - self.origin[:, None]
        residual = inverse @ (following - self.origin[: len(following), None] - self.models.center @ Z)
        if but_loads:
            from scipy.ndimage import median_filter

            residual = residual - median_filter(residual, (1, _LASTING), mode="reflect")
        size = np.sqrt(np.square(residual).sum(axis=0))
        return size, np.maximum(size - self.allowance - reach * np.sqrt(np.square(self.models.H @ Z).sum(axis=0)), 0)


class ExcessSum:
    """Adds up the excess over a window. Under a hard bound, an alarm proves the assumption wrong."""

    def __init__(self, test: NoiseTest) -> None:
        self.test = test
        window, self._allowed, self._most = 1, 1.0, 1e3
        if test.model == "estimate":
            window = _STATISTICAL_WINDOW
            self._allowed = window * len(test.level) * _STATISTICAL_SIGMAS**2
            self._most = _GLITCH
        elif test.model != "per_sample":
            window, self._allowed = test.count, test.count * len(test.level)
        self._recent: deque[float] = deque(maxlen=window)
        self._total = 0.0

    def alarms(self, excess: float) -> bool:
        if len(self._recent) == self._recent.maxlen:
            self._total -= self._recent[0]
        self._recent.append(min(excess * excess, self._most * self._allowed))
        self._total += self._recent[-1]
        return self._total > self._allowed * (1 + 1e-9)

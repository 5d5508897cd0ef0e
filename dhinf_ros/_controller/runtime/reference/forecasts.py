"""What a subsystem expects of the signals that it feeds forward, and of the edges of its bands."""

from collections import deque

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._controller.compiled.feeds import OUTLOOK
from dhinf_ros._controller.runtime.reference.credit import Credit
from dhinf_ros._network.forecast import Forecast
from dhinf_ros._network.model import Subsystem

_BENEFIT = 0.05  # of a signal's own motion; a forecast is believed until it has foretold about so much in vain


class Forecasts:
    """Call `advance` once a sample. Only a forecast's changes count, so the measured value corrects it.

    Args:
        response: The loop's response time, in samples.

    Attributes:
        outlooks: Those of the signals under `feedforward`, as (signals, outlook). They are NaN until one has come.
    """

    def __init__(self, subsystem: Subsystem, response: float) -> None:
        keys = subsystem.keys
        self._signals = keys.feedforward
        self._places = [keys.exogenous.index(name) for name in keys.feedforward]
        self._sample_time = subsystem.structure.sample_time
        self._points: dict[str, tuple[Array, Array]] = {}
        self._sample = -1
        self._lead = max(round(response / 2), 1)
        self._foretold = [deque([0.0] * self._lead) for _ in self._signals]
        self._credits = [Credit(2, response) for _ in self._signals]
        self.outlooks = np.full((len(self._signals), len(OUTLOOK)), np.nan)

    @property
    def has_points(self) -> bool:
        """Whether anything has been forecast."""
        return bool(self._points)

    def take(self, forecast: Forecast, elapsed: float) -> None:
        """It replaces any earlier one of the same columns. The next sample is `elapsed` samples after its time 0."""
        samples = self._sample + 1 - elapsed + forecast.times / self._sample_time
        self._points |= {name: (samples, values) for name, values in forecast.columns.items()}

    def skip(self, samples: int) -> None:
        """So many samples were not taken."""
        self._sample += samples

    def ahead(self, column: str, samples: Array) -> Array | None:
        """A column's values so many `samples` from now, if it has been forecast."""
        return np.interp(self._sample + samples, *self._points[column]) if column in self._points else None

    def advance(self, exogenous: Array) -> None:
        """Begin a sample with the measured signals (exogenous,)."""
        self._sample += 1
        self.measure(exogenous)

    def measure(self, exogenous: Array) -> None:
        """Set the `outlooks`. An unknown value is taken as unchanged."""
        for row, (name, value) in enumerate(zip(self._signals, exogenous[self._places].tolist(), strict=True)):
            before = self.outlooks[row, 0]
            self.outlooks[row] = value = value if np.isfinite(value) else before
            if (foreseen := self.ahead(name, OUTLOOK)) is not None:
                self.outlooks[row] += self._share(row, np.nan_to_num(value - before)) * (foreseen - foreseen[0])

    def _share(self, row: int, change: float) -> float:
        """How much of what was foretold a little earlier has come true, given the signal's newest `change`."""
        foreseen = self.ahead(self._signals[row], np.array([self._lead - 1, self._lead]))
        assert foreseen is not None
        self._foretold[row].append(foreseen[1] - foreseen[0])
        credit = self._credits[row]
        credit.note(np.array([[change], [self._foretold[row].popleft()]]))
        (motion, shared), (_, foretold) = credit.products.tolist()
        benefit = _BENEFIT * motion + 1e-300
        return float(min(max((shared + benefit) / (foretold + benefit), 0), 1))

"""What a slow sensor would read between its readings."""

import numpy as np

from dhinf_ros import _thresholds
from dhinf_ros._arrays import Array, block
from dhinf_ros._controller.compiled.regime import Regime
from dhinf_ros._controller.runtime.sensing.sample import Reading

_WANDERING = 3  # periods, in which a load may change by about the noise's size


class Estimator:
    """A Kalman filter on the fitted model and a wandering load. Its state is what the model's own prediction lacks.

    Attributes:
        glitches: How many readings were too far from it, and were not believed until the next one bore them out.
    """

    def __init__(self, regime: Regime) -> None:
        assert regime.noise_test is not None
        model, n = regime.own_model, regime.structure.n
        self._structure = regime.structure
        self._slow = [place for place, period in regime.periods.items() if period]
        self._A = block([[model.A, model.Bw], [None, np.eye(n)]])
        self._C = np.pad(model.C, [(0, 0), (0, n)])
        noise = regime.noise_test.level @ regime.noise_test.level.T
        wandering = noise / (_WANDERING * max(regime.periods.values())) ** 2
        self._noise = block([[model.Bw @ noise @ model.Bw.T, None], [None, wandering]])
        self._state = np.zeros(len(self._A))
        self._covariance = _thresholds.OUTLYING**2 * self._noise
        # A load as strong as the inputs may have acted since the reading before.
        answer, self._reach = model.B * regime.scales.ranges[: regime.structure.m], np.zeros(n)
        for _ in range(max(regime.periods.values())):
            self._reach += np.abs(model.C @ answer).sum(axis=1)
            answer = model.A @ answer
        self._doubts = self.glitches = 0

    def estimated(self, reading: Reading, predicted: Array) -> Reading:
        """The `reading` with estimates for its silent states, given the model's prediction (states,) or NaN."""
        if np.isnan(predicted).any():
            return reading
        self._state = self._A @ self._state
        self._covariance = self._A @ self._covariance @ self._A.T + self._noise
        misses = reading.x - predicted - self._C @ self._state
        is_known = np.isfinite(misses)
        is_known[[place for place in self._slow if place in reading.silent]] = False
        if arrived := [place for place in self._slow if is_known[place]]:
            deviations = np.sqrt(np.sum(self._C @ self._covariance * self._C, axis=1))
            is_wild = (np.abs(misses) > _thresholds.OUTLYING * deviations + self._reach)[arrived]
            self._doubts = self._doubts + 1 if is_wild.any() else 0
            if self._doubts == 1:
                is_known[arrived] = ~is_wild
                self.glitches += 1
        C = self._C[is_known]
        gain = np.linalg.solve(C @ self._covariance @ C.T, C @ self._covariance).T
        self._state += gain @ misses[is_known]
        self._covariance -= gain @ C @ self._covariance
        self._covariance = (self._covariance + self._covariance.T) / 2
        lacking = self._C @ self._state
        self._state -= lacking @ self._C  # the next prediction starts from this estimate
        x = np.where(is_known, reading.x, predicted + lacking)
        return reading._replace(x=x, y=self._structure.measure(x), exact=False)

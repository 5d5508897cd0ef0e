"""Testing a running subsystem's new transitions against its model."""

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._controller.compiled.moves import output_weights
from dhinf_ros._controller.compiled.regime import ActiveModel
from dhinf_ros._controller.runtime.watch.observer import Observer
from dhinf_ros._controller.runtime.watch.symptoms import Symptoms
from dhinf_ros._errors import listing
from dhinf_ros._identification.sets.noise_test import ExcessSum

CONTRADICTION = "new data contradict the consistency set"
_BEYOND_THE_LOG = 0.25  # of its range there; a model is seldom much worse so near


class Monitor:
    """For a model that makes a `one_step` prediction. An `alarm` stays."""

    def __init__(self, model: ActiveModel, observer: Observer) -> None:
        regime = model.now
        assert regime.noise_test is not None and regime.one_step is not None
        own, scales = regime.structure, regime.scales
        self._model = model
        self._observer = observer
        self.alarm = ""
        self._strayed: list[str] = []
        self._sum = None if regime.noise_test.model == "estimate" else ExcessSum(regime.noise_test)
        self._is_weighted = output_weights(own) > 0
        limits = np.array([scales.low, scales.high, scales.ranges])[:, regime.one_step.acting]
        self._symptoms = Symptoms(regime.one_step.actuators, limits, own.memory.bank, scales.response)

    @property
    def warnings(self) -> list[str]:
        """What is amiss, but is no alarm."""
        symptoms, found = self._symptoms, []
        if self._strayed:
            found.append(f"{listing(self._strayed)} has left the range of the log, where the model is a guess")
        if symptoms.is_misfit and not self.alarm:
            found.append("the model's error is far above the noise, from a load or a plant that has changed")
        if symptoms.suspicion and not self.alarm:
            found.append(f"either a load is growing, or {symptoms.suspicion}")
        return found

    def test(self, x: Array, errors: Array, exact: bool, is_commanded: bool) -> None:
        """Take a sample, while the observer is still at the one before.

        Args:
            x: Its states, as (states,).
            errors: The outputs' deviations from their reference, as (outputs,).
            exact: Whether the states are fit to learn from.
            is_commanded: Whether a plan or an excitation is moving the inputs.
        """
        regime, vector = self._model.now, self._observer.vector
        test, one_step = regime.noise_test, regime.one_step
        assert test is not None and one_step is not None
        if test.extent is not None and not regime.subsystem.vehicle:
            self._note_range(x, test.extent)
        if self.alarm:
            return
        if self._sum is None:
            residual = one_step.whitening.dot(x - one_step.prediction.dot(vector))
            error = max(np.abs(errors * self._is_weighted / regime.scales.output_noise).tolist())
            inputs = vector[regime.filters.u[one_step.acting]]
            self.alarm = self._symptoms.note(residual, one_step.effects.dot(vector), inputs, error, is_commanded)
        elif exact and self._observer.is_settled:
            _, excess = test.residual_and_excess(regime.filters.regressors.dot(vector)[:, None], x[:, None])
            self.alarm = CONTRADICTION if self._sum.alarms(excess.item()) else ""

    def _note_range(self, x: Array, extent: Array) -> None:
        """A state has strayed once it is well beyond the log's `extent` (signals, 2), and until it is back within."""
        strayed = []
        for state, value, (low, high) in zip(
            self._model.now.structure.states, x.tolist(), extent.tolist(), strict=False
        ):
            room = 0 if state in self._strayed else _BEYOND_THE_LOG * (high - low)
            if not low - room <= value <= high + room:
                strayed.append(state)
        self._strayed = strayed

"""Testing a running subsystem's new transitions against its model."""

from typing import NamedTuple

import numpy as np

from dhinf_ros import _thresholds
from dhinf_ros._arrays import Array
from dhinf_ros._controller.compiled.plan_model import output_weights
from dhinf_ros._controller.compiled.regime import ActiveModel
from dhinf_ros._controller.runtime.watch.effect import Effect
from dhinf_ros._controller.runtime.watch.history import History
from dhinf_ros._controller.runtime.watch.observer import Observer
from dhinf_ros._controller.runtime.watch.trust import Remedies, Trust
from dhinf_ros._errors import listing
from dhinf_ros._identification.sets.noise_test import ExcessSum

CONTRADICTION = "new data contradict the consistency set"
_REVIEWS = 3  # in a response time


class Doings(NamedTuple):
    """What a loop has just done.

    Attributes:
        errors: The outputs' deviations from their reference, as (outputs,).
        meant: The inputs before this sample, with a relay's mean in place of its level, as (inputs,).
        feedback: Its share in those. `probe` is the probe's.
        is_commanded: Whether a plan or an excitation is moving the inputs, which may then jump.
        is_overridden: Whether someone else has an input, so that the errors are not the loop's doing.
    """

    errors: Array
    meant: Array
    feedback: Array
    probe: Array
    is_commanded: bool
    is_overridden: bool


class Monitor:
    """It tests nothing of a model that was given, as that has no noise to judge by.

    Attributes:
        contradiction: Says so once a hard noise bound is disproved, which voids the certificate. It stays.
    """

    def __init__(self, model: ActiveModel, observer: Observer, remedies: Remedies | None) -> None:
        regime = model.now
        test = regime.noise_test
        self._model = model
        self._observer = observer
        self._remedies = remedies
        self._is_cautious = regime.network.keys.runtime.on_model_change == "cautious"
        self.contradiction = ""
        self._strayed: list[str] = []
        self._sum = ExcessSum(test) if test and test.model != "estimate" else None
        weights = output_weights(regime.structure)
        self._is_weighted = (weights > 0) | (not weights.any())  # it may work for its neighbours' outputs alone
        self._error = self._misfit = 0.0
        self._is_misfit = self._has_moved = False
        self._trust = None
        if test and remedies and regime.structure.m:
            self._history = History(model)
            self._trust = Trust(model, self._history, remedies)

    @property
    def alarm(self) -> str:
        """Why `on_model_change` is to act, if so. It stays. A cautious loop goes on for as long as control works."""
        return ("" if self._is_cautious else self.contradiction) or (self._trust.alarm if self._trust else "")

    @property
    def standing(self) -> str:
        """What the plant has said of the model since control began, in a word or two."""
        trust = self._trust
        if self.alarm or self.contradiction or (trust and trust.found and trust.found.differs()):
            return "refuted"
        if trust and trust.is_in_doubt:
            return "in doubt"
        return "borne out" if trust and trust.found else "untested"

    @property
    def warnings(self) -> list[str]:
        """What is amiss, but is no alarm."""
        found = []
        if strayed := dict.fromkeys(filter(None, [*self._strayed, self._model.strayed])):
            found.append(f"{listing(strayed)} has left the range of the log, where the model is a guess")
        if self.alarm:
            return found
        if self._remedies and (level := self._remedies.detuner.level):
            share = self._model.now.caution.at(level).share
            cause = "its loop swung" if self._remedies.detuner.wish else "a neighbour asks for it"
            found.append(f"it is cautious, at {share:.0%} of its gain, as {cause}; gamma is not proven for that")
        if self._trust and self._trust.found and self._trust.found.differs():
            found.append(f"the plant differs from its log: {self._in_words(self._trust.found)}")
        if self._trust and self._trust.is_in_doubt:
            is_probed = self._remedies and self._remedies.probe.is_on
            found.append("the model is in doubt" + (", so a small probe is added to the commands" if is_probed else ""))
        elif self._is_misfit:
            found.append("the model's error is far above the noise, from a load or a plant that has changed")
        return found

    def _in_words(self, effect: Effect) -> str:
        regime = self._model.now
        place = int(np.argmax(np.abs(effect.gains - 1) / effect.errors))
        words = f"{regime.structure.inputs[place]} has {effect.gains[place]:.2g} times its logged effect"
        later = effect.delay * regime.caution.delay_unit * regime.structure.sample_time
        return f"{words}, and acts {later:g} s later" if later else words

    def test(self, x: Array, exact: bool, doings: Doings) -> None:
        """Take a sample, while the observer is still at the one before.

        Args:
            x: Its states, as (states,).
            exact: Whether the states are fit to learn from.
        """
        regime, vector = self._model.now, self._observer.vector
        test, one_step = regime.noise_test, regime.one_step
        if test is None or one_step is None:
            return
        if test.extent is not None and not regime.subsystem.vehicle:
            self._note_range(x, test.extent)
        if self._sum and not self.contradiction and exact and self._observer.is_settled:
            _, excess = test.residual_and_excess(regime.filters.regressors.dot(vector)[:, None], x[:, None])
            self.contradiction = CONTRADICTION if self._sum.alarms(excess.item()) else ""
        if self._trust and not self._trust.alarm:
            residual = one_step.whitening.dot(x - self._observer.predicted())
            self._note(self._trust, residual, vector[regime.filters.u[: regime.structure.m]], doings)

    def _note(self, trust: Trust, residual: Array, inputs: Array, doings: Doings) -> None:
        history = self._history
        error = max(np.abs(doings.errors * self._is_weighted / self._model.now.scales.output_noise).tolist())
        history.add(residual, inputs, doings.meant, doings.feedback, doings.probe, error)
        self._error = 0.0 if doings.is_overridden else self._error + (error - self._error) / history.response
        if doings.is_overridden:
            trust.overridden_at = history.count
        self._misfit += (float(residual.dot(residual)) / len(residual) - self._misfit) / history.response
        self._is_misfit = self._misfit > ((1 if self._is_misfit else 2) * _thresholds.MISFIT) ** 2
        self._has_moved |= doings.is_commanded
        if history.count % max(history.response // _REVIEWS, 2) == 0:
            trust.review(self._error > _thresholds.WITHIN_NOISE, self._has_moved)
            self._has_moved = False

    def _note_range(self, x: Array, extent: Array) -> None:
        """A state has strayed once it is well beyond the log's `extent` (signals, 2), and until it is back within."""
        strayed = []
        for state, value, (low, high) in zip(
            self._model.now.structure.states, x.tolist(), extent.tolist(), strict=False
        ):
            room = 0 if state in self._strayed else _thresholds.BEYOND_THE_LOG * (high - low)
            if not low - room <= value <= high + room:
                strayed.append(state)
        self._strayed = strayed

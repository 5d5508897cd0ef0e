"""All that a running subsystem does with the model of itself and its neighbours."""

import math
from collections.abc import Mapping

import numpy as np

from dhinf_ros._arrays import Array, spans
from dhinf_ros._controller.compiled.regime import ActiveModel
from dhinf_ros._controller.runtime.messages import Signals
from dhinf_ros._controller.runtime.sensing.glitches import Glitches
from dhinf_ros._controller.runtime.watch.monitor import Doings, Monitor
from dhinf_ros._controller.runtime.watch.observer import Observer
from dhinf_ros._controller.runtime.watch.trust import Remedies


class Watch:
    """Each sample: `update` once the neighbours have been heard, and `expect` once the command is known.

    `inputs` are the members' last known ones. Only while it `sees_all` their states is there a prediction.
    Where signals are fed forward, `load` is what the model needs to reach the newest states.
    """

    def __init__(self, model: ActiveModel, remedies: Remedies | None) -> None:
        regime = model.now
        members = regime.members.values()
        self._model = model
        self.observer = Observer(model)
        self.monitor = Monitor(model, self.observer, remedies)
        self.glitches = Glitches(model)
        self._x = dict(zip(regime.members, spans(member.n for member in members), strict=True))
        self._u = dict(zip(regime.members, spans(member.m for member in members), strict=True))
        self._states = np.full(len(regime.filters.x), np.nan)
        self.inputs = regime.stated_inputs.copy()
        self._neighbors = slice(regime.structure.m, None)
        self._changes = np.zeros(len(self.inputs))
        self._is_limited = regime.scales.is_limited
        self._effort = 1.0
        self.load: Array | None = None
        self.sees_all = self._is_commanded = False

    @property
    def warnings(self) -> list[str]:
        """What the user should know, though the loop goes on."""
        found = self.monitor.warnings
        if self.glitches.is_recent:
            found.append("a reading was wild or missing, and the model's prediction stood in for it")
        return found

    def update(self, signals: Mapping[str, Signals], exogenous: Array, doings: Doings) -> None:
        """Take a sample.

        Args:
            signals: The subsystem's own, and those of the neighbours that were heard.
        """
        regime, observer = self._model.now, self.observer
        self._is_commanded = doings.is_commanded
        before = self.inputs.copy()
        exact = len(signals) == len(self._x)
        for name, told in signals.items():
            self._states[self._x[name]] = told.states
            self.inputs[self._u[name]] = told.inputs
            exact &= told.exact
        self._changes = np.abs(self.inputs - before)
        saw_all = self.sees_all
        self.sees_all = math.isfinite(sum(self._states.tolist()))
        self.load = None
        if saw_all and self.sees_all:
            x = signals[regime.structure.name].states
            observer.vector[regime.filters.u] = self.inputs
            self.monitor.test(x, exact, doings)
            if regime.feeds and regime.one_step:
                self.load = x - observer.predicted() + observer.fed()
            observer.advance(self._states, exogenous, exact)
        elif self.sees_all:
            observer.start(self._states, self.inputs, exogenous)

    def expect(self, inputs: Array) -> None:
        """Predict the next reading under the subsystem's own `inputs`."""
        regime = self._model.now
        if not self._is_limited:
            pushes = np.concatenate([inputs - regime.point.u, (self.inputs - regime.stated_inputs)[self._neighbors]])
            self._effort = np.abs(pushes / regime.scales.ranges).max(initial=self._effort)
        if not (regime.one_step and self.sees_all):
            self.glitches.expect(None, 0.0, self._effort)
            return
        vector = self.observer.vector
        vector[regime.filters.u[: len(inputs)]] = inputs
        unknown = regime.scales.ranges if self._is_commanded else 2 * self._changes
        unforeseen = regime.one_step.of_neighbors.dot(unknown[self._neighbors])
        self.glitches.expect(self.observer.predicted(), unforeseen, self._effort)

"""All that a running subsystem does with the model of itself and its neighbours."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from dhinf_ros._arrays import Array, spans
from dhinf_ros._controller.local import LocalController
from dhinf_ros._controller.runtime.scales import acting_limits, input_ranges, noise_of
from dhinf_ros._controller.runtime.sensing.glitches import Glitches
from dhinf_ros._controller.runtime.sensing.reach import reach_of
from dhinf_ros._controller.runtime.watch.bands import Bands
from dhinf_ros._controller.runtime.watch.monitor import Monitor
from dhinf_ros._controller.runtime.watch.observer import Observer
from dhinf_ros._network.model import Network


class Report(NamedTuple):
    """What a subsystem tells of one sample: the `inputs` that acted before it, and its states, which may be `exact`."""

    inputs: Array
    states: Array
    exact: bool


class Watch:
    """Each sample: `update` once the neighbours have reported, and `expect` once the command is known.

    `inputs` are the members' last known ones. Only while it `sees_all` their states is there a prediction.
    """

    def __init__(self, network: Network, part: LocalController) -> None:
        own, members = part.structure, part.structures.values()
        subsystem = network.subsystems[own.name]
        self._observer = observer = Observer(part)
        self._monitor = Monitor(network, part, observer) if part.noise_test else None
        self.bands = Bands(network, part, observer) if subsystem.keys.keep_within and part.nearby else None
        # Under a hard bound, a wild reading disproves the bound.
        noise = noise_of(part) if part.premise.statistical else None
        self.glitches = Glitches(subsystem, noise, reach_of(network, part), network.keys.runtime.max_glitches)
        self._x = dict(zip(part.structures, spans(member.n for member in members), strict=True))
        self._u = dict(zip(part.structures, spans(member.m for member in members), strict=True))
        self._own, self._own_inputs = own.name, observer.u[: own.m]
        self._all_ranges = input_ranges(network, part)
        self._ranges = self._all_ranges[own.m :]
        self._is_unlimited = not np.isfinite(acting_limits(network, part)[:2]).all()
        self._effort = 1.0
        self._states = np.full(len(observer.x), np.nan)
        self.inputs = np.concatenate([network.subsystems[one.name].stated_point(one.inputs) for one in members])
        self._at_rest = np.concatenate([part.point[own.n :], self.inputs[own.m :]])
        self._moves = np.zeros(len(self._ranges))
        self.sees_all = self._stirred = False

    @property
    def alarm(self) -> str:
        """Why the plant is no longer taken for the one that was logged, if so."""
        return self._monitor.alarm if self._monitor else ""

    @property
    def warnings(self) -> list[str]:
        """What the user should know, though the loop goes on."""
        found = self._monitor.warnings if self._monitor else []
        if self.glitches.is_recent:
            found.append("a reading was wild or missing, and the model's prediction stood in for it")
        return found

    def update(self, reports: Mapping[str, Report], exogenous: Array, errors: Array, stirred: bool) -> None:
        """`reports` are the subsystem's own and those that came, and `errors` its outputs' deviations.

        While the plans are `stirred`, the members' inputs may jump.
        """
        self._stirred = stirred
        observer, before = self._observer, self.inputs.copy()
        exact = len(reports) == len(self._x)
        for name, report in reports.items():
            self._states[self._x[name]], self.inputs[self._u[name]] = report.states, report.inputs
            exact &= report.exact
        self._moves = np.abs(self.inputs - before)[len(self._own_inputs) :]
        saw_all, self.sees_all = self.sees_all, math.isfinite(sum(self._states.tolist()))
        if saw_all and self.sees_all:
            observer.vector[observer.u] = self.inputs
            if self._monitor:
                self._monitor.test(reports[self._own].states, errors, exact, stirred)
            observer.advance(self._states, exogenous, exact)
        elif self.sees_all:
            observer.start(self._states, self.inputs, exogenous)

    def expect(self, inputs: Array) -> None:
        """Predict the next reading under the subsystem's own `inputs`."""
        if self._is_unlimited:
            pushes = np.concatenate([inputs, self.inputs[len(inputs) :]]) - self._at_rest
            self._effort = np.abs(pushes / self._all_ranges).max(initial=self._effort)
        if not (self._monitor and self.sees_all):
            self.glitches.expect(None, self._moves, self._effort)
            return
        self._observer.vector[self._own_inputs] = inputs
        unforeseen = self._monitor.of_inputs.dot(self._ranges if self._stirred else 2 * self._moves)
        self.glitches.expect(self._monitor.predicted(), unforeseen, self._effort)

    def doubt(self) -> None:
        """A sample was skipped, or a command did not act for the whole of one."""
        self._observer.doubt()

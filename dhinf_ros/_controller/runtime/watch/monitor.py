"""Testing a running subsystem's new transitions against its model."""

import operator
from functools import partial

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._controller.local import LocalController
from dhinf_ros._controller.runtime.reference.moves import output_weights
from dhinf_ros._controller.runtime.scales import acting_limits, input_ranges, noise_of, response_samples
from dhinf_ros._controller.runtime.watch.observer import Observer
from dhinf_ros._controller.runtime.watch.symptoms import Symptoms
from dhinf_ros._errors import listing
from dhinf_ros._identification.sets.noise_test import ExcessSum
from dhinf_ros._network.model import Network

CONTRADICTION = "new data contradict the consistency set"
_BEYOND_THE_LOG = 0.25  # of its range there; a model is seldom much worse so near


class Monitor:
    """For a part with a `noise_test`. An `alarm` stays."""

    def __init__(self, network: Network, part: LocalController, observer: Observer) -> None:
        assert part.noise_test is not None
        own, test = part.structure, part.noise_test
        self._observer, self._test, self._states = observer, test, own.states
        self.alarm = ""
        self._strayed: list[str] = []
        self._sum = None if test.model == "estimate" else ExcessSum(test)

        one = np.eye(len(observer.vector))[-1]
        deviations = np.vstack([observer.regressors - np.outer(test.origin, one), one])[: len(test.models.H)]
        self._prediction = np.outer(test.origin[: own.n], one) + test.models.center @ deviations
        travels = network.subsystems[own.name].vehicle
        if travels:  # its model's slight pull towards the log's place would grow with the distance
            at_rest = [part.regressor.at_rest(partial(operator.eq, (own.name, state))) for state in own.states]
            pull = np.eye(own.n) - test.models.center[:, : part.regressor.size] @ np.transpose(at_rest)
            self._prediction += pull @ deviations[: own.n]
        self.of_inputs = np.abs(self._prediction[:, observer.u[own.m :]])
        """How far a unit of each neighbour's input moves the next states."""

        self._whitening = np.linalg.inv(test.level)
        white = self._whitening @ test.models.center
        actuators = [(name, signal) for name, member in part.structures.items() for signal in member.inputs]
        # An uncoupled neighbour's input cannot be at fault here.
        coupled = [place for place, (name, _) in enumerate(actuators) if name not in own.uncoupled]
        actuators, self._inputs = [actuators[place] for place in coupled], observer.u[coupled]
        effects = [white[:, entries] @ deviations[entries] for entries in map(part.regressor.entries_of, actuators)]
        self._effects = np.vstack([np.zeros((0, len(one))), *effects])
        self._per_noise = (output_weights(own) > 0) / np.linalg.norm(own.C * noise_of(part), axis=1)
        names = list(map("/".join, actuators))
        limits = np.array([*acting_limits(network, part)[:2], input_ranges(network, part)])[:, coupled]
        self._symptoms = Symptoms(names, limits, own.memory.bank, response_samples(network, part))

        extent = np.tile([-np.inf, np.inf], (own.n, 1)) if test.extent is None or travels else test.extent[: own.n]
        self._extent = np.hstack([extent, _BEYOND_THE_LOG * np.diff(extent)]).tolist()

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

    def predicted(self) -> Array:
        """The next states, under the inputs that the observer holds."""
        return np.asarray(self._prediction.dot(self._observer.vector))

    def test(self, x: Array, errors: Array, exact: bool, stirred: bool) -> None:
        """Take the next states, and the outputs' errors, while the observer is still at the sample before."""
        observer, vector = self._observer, self._observer.vector
        self._strayed = [
            state
            for state, value, (low, high, room) in zip(self._states, x.tolist(), self._extent, strict=True)
            if max(low - value, value - high) > room * (state not in self._strayed)
        ]
        if self.alarm:
            return
        if self._sum is None:
            residual = self._whitening.dot(x - self.predicted())
            error = max(np.abs(errors * self._per_noise).tolist())
            self.alarm = self._symptoms.note(residual, self._effects.dot(vector), vector[self._inputs], error, stirred)
        elif exact and observer.settled:
            _, excess = self._test.residual_and_excess(observer.regressors.dot(vector)[:, None], x[:, None])
            self.alarm = CONTRADICTION * self._sum.alarms(excess.item())

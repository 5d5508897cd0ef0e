"""A whole network's controller in a user's own loop."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._controller.local import NetworkController
from dhinf_ros._controller.runtime.guard import Guard
from dhinf_ros._controller.runtime.regulator import NetworkRegulator
from dhinf_ros._errors import BadInput, DhinfError
from dhinf_ros._network.angles import Unwrapper
from dhinf_ros._network.model import Network
from dhinf_ros._network.validation import unknown

SignalValues = Mapping[str, Mapping[str, float]]
"""Absolute values in the user's units, by subsystem and then by signal."""


class Runner:
    """Steps the code that the nodes run: limits, shaped set points and anti-windup. Get one from `Controller.runner`.

    The first step takes the plant to be at rest where it is, under the inputs' operating point.

    Example:
        >>> runner, t = dh.synthesize(network, log).runner(network), np.zeros(2)
        >>> runner.set_point({"a": {"t": 2.0}})
        >>> for _ in range(30):
        ...     commands = runner.step({"a": {"t": t[0]}, "b": {"t": t[1]}})
        ...     t = plant.A @ t + [commands["a"]["q"], commands["b"]["q"]]
        >>> bool(abs(t - [2, 0]).max() < 0.05)
        True
    """

    def __init__(self, network: Network, controller: NetworkController) -> None:
        self._network = network
        self._set_points = {name: dict(own.keys.set_point) for name, own in network.subsystems.items()}
        self._guards = {name: Guard(own) for name, own in network.subsystems.items()}
        self._all = NetworkRegulator(network, controller, controller.parts, network.keys.runtime.switch_on_samples)
        self._started = False
        self._angles = {
            name: Unwrapper(own.keys.states, own.keys.angles, controller.parts[name].point)
            for name, own in network.subsystems.items()
        }
        for name, regulator in self._all.regulators.items():
            regulator.aim(self._set_points[name])

    def set_point(self, values: SignalValues) -> None:
        """Change some set points. The others stay.

        Args:
            values: Such as `{"left": {"temperature": 45}}`.

        Raises:
            BadInput: A value is for no measured output, or outside its limits. Nothing is changed then.
        """
        checked = {name: self._numbers(name, given) for name, given in self._by_subsystem(values).items()}
        for name, given in checked.items():
            self._network.subsystems[name].check_set_point(given)
        for name, given in checked.items():
            self._set_points[name] |= given
            self._all.regulators[name].aim(self._set_points[name])

    def step(self, measurements: SignalValues) -> dict[str, dict[str, float]]:
        """One sample. Call it every `sample_time` seconds, and apply the commands until the next call.

        Args:
            measurements: Each measured output, each output that has limits, and each exogenous signal that is fed
                forward, such as `{"left": {"temperature": 41.2}, "right": {"temperature": 39.8}}`.

        Returns:
            Every input's command, within its limits, such as `{"left": {"power": 57.1}, ...}`.

        Raises:
            BadInput: A measurement is missing.
            DhinfError: One is not finite, or outside its limits. A node would send its safe input then, and so
                should you. The controller's state is unchanged.
        """
        given = self._by_subsystem(measurements)
        checked = {name: self._sample(name, given.get(name, {})) for name in self._all.regulators}
        samples = {}
        for name, (x, exogenous) in checked.items():
            self._angles[name].note(x)
            samples[name] = self._network.structures[name].C @ x, exogenous
        for name, (y, exogenous) in () if self._started else samples.items():
            self._all.regulators[name].switch_on(y, exogenous, y[None], self._all.actuators[name].last[None])
        self._started = True
        commands, structures = self._all.commands(samples), self._network.structures
        return {name: dict(zip(structures[name].inputs, u.tolist(), strict=True)) for name, u in commands.items()}

    def _by_subsystem(self, values: Any) -> SignalValues:
        if not isinstance(values, Mapping) or not all(isinstance(one, Mapping) for one in values.values()):
            raise BadInput(f"found {values!r:.60}, expected {{subsystem: {{signal: value}}}}")
        for name in values.keys() - self._guards.keys():
            raise BadInput(unknown("subsystem", str(name), self._guards))
        return values

    def _numbers(self, name: str, given: Mapping[str, Any]) -> dict[str, float]:
        try:
            return {signal: float(value) for signal, value in given.items()}
        except (TypeError, ValueError):
            raise BadInput(f"{name}: found {dict(given)!r:.60}, expected a number for each signal") from None

    def _sample(self, name: str, given: Mapping[str, Any]) -> tuple[Array, Array]:
        subsystem, values = self._network.subsystems[name], self._numbers(name, given)
        own = subsystem.structure
        for signal in values.keys() - set(subsystem.signals):
            raise BadInput(f"{name}: {unknown('signal', str(signal), subsystem.signals)}")
        for signal in sorted({*subsystem.watched_states, *subsystem.keys.feedforward} - values.keys()):
            raise BadInput(f"{name}: found no measurement of {signal}")
        x = np.array([values[state] if state in subsystem.watched_states else 0.0 for state in own.states])
        x = self._angles[name].unwrapped(x)
        if flaw := self._guards[name].flaw(x, "controlling", {}):
            raise DhinfError(f"{name}: {flaw}")
        return x, np.array([values.get(signal, math.nan) for signal in subsystem.keys.exogenous])

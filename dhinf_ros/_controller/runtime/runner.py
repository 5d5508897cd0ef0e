"""A whole network's controller in a user's own loop."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._controller.local import Claim, LocalController, with_nearby
from dhinf_ros._controller.runtime.actuator import Actuator
from dhinf_ros._controller.runtime.regulator import Regulator
from dhinf_ros._errors import BadInput, DhinfError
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

    def __init__(
        self, network: Network, claim: Claim, parts: Mapping[str, LocalController], only: list[str] | None = None
    ) -> None:
        # With `only`, those subsystems alone run, from rest at the operating point.
        self._network, self._exchanges, self._parts = network, claim.exchanges, parts
        self._set_points = {
            name: {} if only else dict(network.subsystems[name].keys.set_point) for name in only or parts
        }
        self._actuators = {name: Actuator(network.subsystems[name]) for name in self._set_points}
        self._regulators: dict[str, Regulator] = {}
        for name, actuator in self._actuators.items():
            part = parts[name]
            actuator.last = np.clip(
                part.point[part.structure.n :], *network.subsystems[name].limits(part.structure.inputs)
            )
            self._regulators[name] = Regulator(
                network, with_nearby(parts, name), actuator, 0 if only else network.keys.runtime.switch_on_samples
            )
            self._regulators[name].aim(self._set_points[name])
        self._started = bool(only)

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
            self._regulators[name].aim(self._set_points[name])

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
        samples = {name: self._sample(name, given.get(name, {})) for name in self._parts}
        commands = self._commands(samples)
        return {
            name: dict(zip(self._parts[name].structure.inputs, u.tolist(), strict=True)) for name, u in commands.items()
        }

    def _commands(self, samples: Mapping[str, tuple[Array, Array]]) -> dict[str, Array]:
        """From each subsystem's y and exogenous signals."""
        for name, (y, exogenous) in samples.items():
            if not self._started:
                self._regulators[name].switch_on(y, exogenous, y[None], self._actuators[name].last[None])
            self._regulators[name].measure(y, exogenous)
        self._started = True
        for _ in range(self._exchanges):
            sent = {name: regulator.messages() for name, regulator in self._regulators.items()}
            for name, messages in sent.items():
                for other, message in messages.items():
                    if other in self._regulators:
                        self._regulators[other].receive(name, message)
        commands = {}
        for name, regulator in self._regulators.items():
            commands[name] = regulator.command()
            regulator.settle()
        return commands

    def _by_subsystem(self, values: Any) -> SignalValues:
        if not isinstance(values, Mapping) or not all(isinstance(one, Mapping) for one in values.values()):
            raise BadInput(f"found {values!r:.60}, expected {{subsystem: {{signal: value}}}}")
        for name in values.keys() - self._parts.keys():
            raise BadInput(unknown("subsystem", str(name), self._parts))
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
        for state, low, high in zip(own.states, *subsystem.limits(own.states), strict=True):
            if state in subsystem.watched_states and not (
                math.isfinite(values[state]) and low <= values[state] <= high
            ):
                raise DhinfError(
                    f"{name}: {state} is {values[state]:g}, expected a finite value in [{low:g}, {high:g}]"
                )
        x = np.array([values[state] if state in subsystem.watched_states else 0.0 for state in own.states])
        return own.C @ x, np.array([values.get(signal, math.nan) for signal in subsystem.keys.exogenous])

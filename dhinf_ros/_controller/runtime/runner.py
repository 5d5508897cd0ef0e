"""A whole network's controller in a user's own loop."""

import math
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from dhinf_ros._controller.local import NetworkController
from dhinf_ros._controller.runtime.regulator import NetworkRegulator, Reading
from dhinf_ros._controller.runtime.watch.guard import Guard
from dhinf_ros._errors import BadInput, DhinfError, within
from dhinf_ros._network.angles import Unwrapper
from dhinf_ros._network.course import checked_course
from dhinf_ros._network.model import Network
from dhinf_ros._network.validation import unknown
from dhinf_ros._network.vehicles.vehicle import Odometer

SignalValues = Mapping[str, Mapping[str, float]]
"""Absolute values in the user's units, by subsystem and then by signal."""


class Runner:
    """Steps the code that the nodes run: limits, shaped set points and anti-windup. Get one from `Controller.runner`.

    The first step takes the plant to be at rest where it is.

    Example:
        >>> runner, t = dh.synthesize(network, log).runner(network), np.zeros(2)
        >>> runner.set_point({"a": {"t": 2.0}})
        >>> for _ in range(30):
        ...     commands = runner.step({"a": {"t": t[0]}, "b": {"t": t[1]}})
        ...     t = plant.A @ t + [commands["a"]["q"], commands["b"]["q"]]
        >>> bool(abs(t - [2, 0]).max() < 0.05)
        True
    """

    def __init__(self, network: Network, controller: NetworkController, last_input: SignalValues | None = None) -> None:
        self._network = network
        self._last_input = {
            name: self._commands(name, given) for name, given in self._by_subsystem(last_input or {}).items()
        }
        self._told = ""
        self._pose_guards = {name: Guard(own.posed) for name, own in network.subsystems.items() if own.posed}
        self._odometers = {
            name: Odometer(own.vehicle, controller.parts[name].point[: own.structure.n])
            for name, own in network.subsystems.items()
            if own.vehicle
        }
        self._guards = {name: Guard(own) for name, own in network.subsystems.items()}
        self._all = NetworkRegulator(network, controller, controller.parts, network.keys.runtime.switch_on_samples)
        self._started = False
        self._angles = {
            name: Unwrapper(own.keys.states, own.keys.angles, controller.parts[name].point)
            for name, own in network.subsystems.items()
        }
        for name, regulator in self._all.regulators.items():
            regulator.guide.aim(network.subsystems[name].sensed.keys.set_point)

    @property
    def alarm(self) -> str:
        """Why the plant is no longer the one that was logged, or "". A node would stop then, and the runner goes on.

        It stays set. The step that sets it also issues a `RuntimeWarning`.
        """
        regulators = self._all.regulators
        return next((f"{name}: {one.watch.alarm}" for name, one in regulators.items() if one.watch.alarm), "")

    @property
    def warnings(self) -> list[str]:
        """What stops nothing, but should be known: a band that acts, a glitch, or an output beyond the log's range."""
        return [f"{name}: {text}" for name, one in self._all.regulators.items() for text in one.warnings]

    @property
    def glitches(self) -> int:
        """How many readings were wild or missing, so that the model's prediction stood in."""
        return sum(one.watch.glitches.count for one in self._all.regulators.values())

    def set_point(self, values: SignalValues) -> None:
        """Change some set points. The others stay where they are to be now, and so a trajectory ends.

        Set points that keep changing one way are followed as a ramp, with no lag.

        Args:
            values: Such as `{"left": {"temperature": 45}}`.

        Raises:
            BadInput: A value is for no measured output, or outside its limits. Nothing is changed then.
        """
        checked = {name: self._numbers(name, given) for name, given in self._by_subsystem(values).items()}
        for name, given in checked.items():
            self._network.subsystems[name].check_set_point(given)
        for name, given in checked.items():
            self._all.regulators[name].guide.aim(given)

    def follow(self, trajectories: Mapping[str, Mapping[str, Any]]) -> None:
        """Start some subsystems on trajectories, in place of their set points or earlier trajectories.

        Args:
            trajectories: By subsystem, `time` in seconds from the next step, and some outputs at those times, such as
                `{"robot": {"time": [0, 0.5, 1], "x": [0, 0.1, 0.3]}}`. They are joined by straight lines, and the last
                value holds. A vehicle whose yaw is left out heads along its path.

        Raises:
            BadInput: One is not finite, runs back in time or leaves the limits. Nothing is changed then.
        """
        courses = {}
        for name, table in self._by_subsystem(trajectories).items():
            with within(f"{name}: "):
                courses[name] = checked_course(self._network.subsystems[name], table)
        for name, course in courses.items():
            self._all.regulators[name].guide.follow(course)

    def step(self, measurements: SignalValues) -> dict[str, dict[str, float]]:
        """One sample. Call it every `sample_time` seconds, and apply the commands until the next call.

        Args:
            measurements: Each measured output, each output that has limits, and each exogenous signal that is fed
                forward, such as `{"left": {"temperature": 41.2}, "right": {"temperature": 39.8}}`.

        Returns:
            Every input's command, within its limits, such as `{"left": {"power": 57.1}, ...}`.

        Raises:
            BadInput: A measurement is missing.
            DhinfError: One is not finite or outside its limits, and is no passing glitch. A node would send its safe
                input then, and so should you. The controller's state is unchanged.
        """
        given = self._by_subsystem(measurements)
        readings = {name: self._reading(name, given.get(name, {})) for name in self._all.regulators}
        for name, reading in readings.items():
            self._angles[name].note(reading.x)
            if reading.pose is not None and not reading.bridged:
                self._odometers[name].note(reading.pose)
        if not self._started:
            self._all.switch_on(readings, self._last_input)
        self._started = True
        commands, structures = self._all.commands(readings), self._network.structures
        if not self._told and (alarm := self.alarm):
            self._told = alarm
            warnings.warn(f"the certificate is void: {alarm}", RuntimeWarning, stacklevel=2)
        return {name: dict(zip(structures[name].inputs, u.tolist(), strict=True)) for name, u in commands.items()}

    def _by_subsystem(self, values: Any) -> SignalValues:
        if not isinstance(values, Mapping) or not all(isinstance(one, Mapping) for one in values.values()):
            raise BadInput(f"found {values!r:.60}, expected {{subsystem: {{signal: value}}}}")
        for name in values.keys() - self._network.subsystems.keys():
            raise BadInput(unknown("subsystem", str(name), self._guards))
        return values

    def _numbers(self, name: str, given: Mapping[str, Any]) -> dict[str, float]:
        try:
            return {signal: float(value) for signal, value in given.items()}
        except (TypeError, ValueError):
            raise BadInput(f"{name}: found {dict(given)!r:.60}, expected a number for each signal") from None

    def _commands(self, name: str, given: Mapping[str, Any]) -> dict[str, float]:
        inputs, values = self._network.structures[name].inputs, self._numbers(name, given)
        for signal, value in values.items():
            if signal not in inputs:
                raise BadInput(f"last_input: {name}: {unknown('input', str(signal), inputs)}")
            if not math.isfinite(value):
                raise BadInput(f"last_input: {name}: found {signal} = {value}, expected a finite number")
        return values

    def _reading(self, name: str, given: Mapping[str, Any]) -> Reading:
        subsystem, values = self._network.subsystems[name].sensed, self._numbers(name, given)
        own = subsystem.structure
        for signal in values.keys() - set(subsystem.signals):
            raise BadInput(f"{name}: {unknown('signal', str(signal), subsystem.signals)}")
        for signal in sorted({*subsystem.watched_states, *subsystem.keys.feedforward} - values.keys()):
            raise BadInput(f"{name}: found no measurement of {signal}")
        sensed = np.array([values.get(state, math.nan) for state in own.states])
        pose = sensed if name in self._odometers else None
        read = self._angles[name].unwrapped(sensed) if pose is None else self._odometers[name].reading(pose)
        x = self._all.regulators[name].watch.glitches.bridged(read)
        of_pose = self._pose_guards[name].flaw(pose, "controlling", {}) if pose is not None and x is read else ""
        if flaw := of_pose or self._guards[name].flaw(x, "controlling", {}):
            raise DhinfError(f"{name}: {flaw}")
        exogenous = np.array([values.get(signal, math.nan) for signal in subsystem.keys.exogenous])
        return Reading(x, self._network.structures[name].measure(x), exogenous, bridged=x is not read, pose=pose)

"""A whole network's controller in a user's own loop."""

import math
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._controller.local import NetworkController
from dhinf_ros._controller.runtime.reference.goal import Goal, Move
from dhinf_ros._controller.runtime.sensing.sample import Reading, Sample
from dhinf_ros._controller.runtime.sensing.senses import Senses
from dhinf_ros._controller.runtime.together import NetworkRegulator
from dhinf_ros._controller.runtime.watch.monitor import Monitor
from dhinf_ros._errors import BadInput, DhinfError, within
from dhinf_ros._network.course import Course, checked_way, require_unfinished
from dhinf_ros._network.forecast import checked_forecast
from dhinf_ros._network.model import Network
from dhinf_ros._network.validation import unknown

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
        self._expected = {
            name: (set(own.signals), {*own.watched_states, *own.keys.feedforward})
            for name, own in network.sensed.subsystems.items()
        }
        self._told = self._void = self._fault = ""
        self._sample = self._earlier_glitches = 0
        self._started = False
        self._all = NetworkRegulator(network, controller, controller.parts, network.keys.runtime.switch_on_samples)
        for model in self._all.models.values():
            model.complete()
        self._last_input = self._all_commands(last_input, "last_input")
        self._goals = {name: Goal(own) for name, own in network.subsystems.items()}
        self._senses = {name: Senses(network, name, one) for name, one in self._all.actuators.items()}

    @property
    def alarm(self) -> str:
        """Why the runner has stopped, or "".

        If a sensor is the cause, `step` has raised, and the alarm ends with the next step that does not. If control
        cannot work on this plant, the alarm stays, the step that sets it issues a `RuntimeWarning`, and every step from
        then on returns the safe input. Under `on_model_change: warn` the runner goes on.
        """
        return self._fault or self._told

    @property
    def safe_input(self) -> dict[str, dict[str, float]]:
        """What a node would send on a stop now, and what to send when `step` raises. A position stays where it is.

        Raises:
            BadInput: An input has an operating point other than 0, and the network file states no `safe_input` for it.
        """
        self._require_safe_inputs()
        return self._safe_commands() if self._has_stopped else self._stopped_commands()

    @property
    def warnings(self) -> list[str]:
        """What stops nothing, but should be known: a cautious loop, a band that acts, or a glitch."""
        found = [f"{name}: {text}" for name, one in self._all.regulators.items() for text in one.warnings]
        return [f"the certificate is void: {self._void}", *found] if self._void and not self._told else found

    @property
    def glitches(self) -> int:
        """How many readings were wild or missing, so that the model's prediction stood in."""
        regulators = self._all.regulators.values()
        counts = (one.watch.glitches.count + (one.estimator.glitches if one.estimator else 0) for one in regulators)
        return self._earlier_glitches + sum(counts)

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
        self._change({name: given for name, given in checked.items() if given})

    def follow(self, trajectories: Mapping[str, Mapping[str, Any]]) -> None:
        """Start some subsystems on trajectories, in place of their set points or earlier trajectories.

        Args:
            trajectories: By subsystem, `time` in seconds from the next step, and some outputs at those times, such as
                `{"robot": {"time": [0, 0.5, 1], "x": [0, 0.1, 0.3]}}`. They are joined by straight lines, and the last
                value holds. A vehicle whose yaw is left out heads along its path. One whose times start before
                zero is under way, and is caught up with. With `OUTPUT.velocity` too, the points are joined by cubics.
                A vehicle's table with no `time` is a path, which it drives at its `speed`.

        Raises:
            BadInput: One is not finite, runs back in time, has ended or leaves the limits. Nothing is changed then.
        """
        courses = {}
        for name, table in self._by_subsystem(trajectories).items():
            with within(f"{name}: "):
                courses[name] = course = checked_way(self._network.subsystems[name], table)
                if isinstance(course, Course):
                    require_unfinished(course, 0.0)
        self._change(courses)

    def forecast(self, forecasts: Mapping[str, Mapping[str, Any]]) -> None:
        """Say what some signals under `feedforward`, or some edges of bands, will be. It replaces their last forecast.

        Args:
            forecasts: By subsystem, `time` in seconds from the next step, and some columns at those times, such as
                `{"pool": {"time": [0, 600], "offtake": [1, 1.4]}}`. They are joined by straight lines, and the last
                value holds. The edges of an output's band are the columns `OUTPUT.low` and `OUTPUT.high`.

        Raises:
            BadInput: One is not finite, runs back in time or has another column. Nothing is changed then.
        """
        checked = {}
        for name, table in self._by_subsystem(forecasts).items():
            with within(f"{name}: "):
                checked[name] = checked_forecast(self._network.subsystems[name], table)
        self._take(checked)

    def hold(self) -> None:
        """End every move within the limits, and go on controlling where it ends.

        A set point that has been reached stays as it is. Before the first step, everything is held where it then is.
        """
        if self._started:
            self._change(dict.fromkeys(self._goals))
            return
        for name, goal in self._goals.items():
            goal.transient.update(self._network.subsystems[name].controlled)
            goal.expire()

    def _change(self, moves: Mapping[str, Move]) -> None:
        if self._has_stopped and moves:
            raise DhinfError(f"the runner has stopped, and takes no goal: {self._told}")
        if self._fault and moves:
            raise DhinfError(f"the runner has stopped, and takes no goal until a step succeeds: {self._fault}")
        self._take(moves)

    def _take(self, moves: Mapping[str, Move]) -> None:
        for name, move in moves.items():
            self._goals[name].change(move, self._sample)
            if self._started:
                self._goals[name].direct(self._all.regulators[name].guide, move, self._sample)

    def step(self, measurements: SignalValues, applied: SignalValues | None = None) -> dict[str, dict[str, float]]:
        """One sample. Call it every `sample_time` seconds, and apply the commands until the next call.

        Args:
            measurements: Each measured output, each output that has limits, and each exogenous signal that is fed
                forward, such as `{"left": {"temperature": 41.2}, "right": {"temperature": 39.8}}`. A slow sensor
                with no new reading may be left out, or be NaN.
            applied: What acted of some inputs in the sample before, if that may not be the command, as in manual mode
                or under an interlock. The loop then goes on from that value, with no bump and no wind-up.

        Returns:
            Every input's command, within its limits, such as `{"left": {"power": 57.1}, ...}`.

        Raises:
            BadInput: A measurement is missing.
            DhinfError: One is not finite, outside its limits, frozen or impossible, and is no passing glitch. A node
                would send its `safe_input` then, and so should you. If you step on, set points are kept, and vehicles
                and subsystems on trajectories hold where they then are. After a pose has jumped, make a new runner.
        """
        given = self._by_subsystem(measurements)
        samples = {name: self._sample_of(name, given.get(name, {})) for name in self._all.regulators}
        reported = self._all_commands(applied, "applied")
        for actuator in self._all.actuators.values():
            actuator.sample = self._sample
        if self._has_stopped:
            return self._safe_commands()
        readings = self._readings(samples)
        regulators = self._all.regulators
        if not self._started:
            for name, goal in self._goals.items():
                goal.resume(regulators[name].guide, self._sample, readings[name].x)
            self._all.switch_on(readings, {**self._last_input, **reported})
        for name, values in reported.items() if self._started else ():
            inputs = self._network.structures[name].inputs
            regulators[name].heed(np.array([values.get(one, math.nan) for one in inputs]))
        self._started = True
        self._sample += 1
        commands = self._all.commands(readings)
        for name, goal in self._goals.items():
            goal.note(regulators[name].guide)
            self._heed(name, regulators[name].watch.monitor)
        return self._safe_commands() if self._has_stopped else self._by_input(commands)

    def _heed(self, name: str, monitor: Monitor) -> None:
        if monitor.alarm and not self._told:
            self._told = f"{name}: {monitor.alarm}"
            warnings.warn(f"the certificate is void: {self._told}", RuntimeWarning, stacklevel=3)
        elif monitor.contradiction and not (self._void or self._told):
            self._void = f"{name}: {monitor.contradiction}"
            warnings.warn(f"the certificate is void: {self._void}", RuntimeWarning, stacklevel=3)

    @property
    def _has_stopped(self) -> bool:
        return bool(self._told) and self._network.keys.runtime.on_model_change != "warn"

    def _safe_commands(self) -> dict[str, dict[str, float]]:
        """As a node sends them: a position is held where it was at the stop."""
        with within(f"the runner has stopped, as {self._told}; "):
            self._require_safe_inputs()
        return self._by_input({name: one.safe() for name, one in self._all.actuators.items()})

    def _require_safe_inputs(self) -> None:
        for subsystem in self._network.subsystems.values():
            subsystem.require_safe_input()

    def _readings(self, samples: Mapping[str, Sample]) -> dict[str, Reading]:
        """Every subsystem is sensed, as by its own node, before any fault is raised."""
        readings, faults = {}, []
        for name, sample in samples.items():
            senses, regulator = self._senses[name], self._all.regulators[name]
            sample = senses.take(sample, regulator.model.now, is_controlled=True, is_driven=self._started)
            try:
                readings[name] = senses.read(sample, "controlling", regulator.watch.glitches if self._started else None)
            except DhinfError as error:
                faults.append(f"{name}: {error}")
        if faults:
            self._sample += 1
            self._fault = faults[0]
            for goal in self._goals.values():
                goal.expire()
            for actuator in self._all.actuators.values():
                actuator.rest_relays()
            raise DhinfError(self._fault)
        if self._fault and self._started and any(goal.transient for goal in self._goals.values()):
            self._last_input = self._all_commands(self._stopped_commands(), "safe_input")
            self._earlier_glitches = self.glitches
            self._all.restart()
            self._started = False
        self._fault = ""
        return readings

    def _stopped_commands(self) -> dict[str, dict[str, float]]:
        return {name: self._named(name, one.stopping()) for name, one in self._all.actuators.items()}

    def _by_input(self, commands: Mapping[str, Array]) -> dict[str, dict[str, float]]:
        return {name: self._named(name, self._all.actuators[name].as_sent(u)) for name, u in commands.items()}

    def _named(self, name: str, command: Array) -> dict[str, float]:
        return dict(zip(self._network.sensed.structures[name].inputs, command.tolist(), strict=True))

    def _by_subsystem(self, values: Any) -> SignalValues:
        if not isinstance(values, Mapping) or not all(isinstance(one, Mapping) for one in values.values()):
            raise BadInput(f"found {values!r:.60}, expected {{subsystem: {{signal: value}}}}")
        for name in values.keys() - self._network.subsystems.keys():
            raise BadInput(unknown("subsystem", str(name), self._senses))
        return values

    def _numbers(self, name: str, given: Mapping[str, Any]) -> dict[str, float]:
        try:
            return {signal: float(value) for signal, value in given.items()}
        except (TypeError, ValueError):
            raise BadInput(f"{name}: found {dict(given)!r:.60}, expected a number for each signal") from None

    def _all_commands(self, given: SignalValues | None, what: str) -> dict[str, dict[str, float]]:
        return {name: self._commands(name, one, what) for name, one in self._by_subsystem(given or {}).items()}

    def _commands(self, name: str, given: Mapping[str, Any], what: str) -> dict[str, float]:
        """Checked, and as the loop has them: a car's steering angle becomes a rate of turn."""
        subsystem, values = self._network.subsystems[name], self._numbers(name, given)
        inputs = subsystem.sensed.structure.inputs
        for signal, value in values.items():
            if signal not in inputs:
                raise BadInput(f"{what}: {name}: {unknown('input', str(signal), inputs)}")
            if not math.isfinite(value):
                raise BadInput(f"{what}: {name}: found {signal} = {value}, expected a finite number")
        if not (values and subsystem.vehicle and subsystem.vehicle.rate_names):
            return values
        actuator = self._all.actuators[name]
        whole = self._named(name, actuator.as_sent(actuator.last)) | values
        rates = subsystem.vehicle.rates(np.array(list(whole.values())))
        return dict(zip(subsystem.structure.inputs, rates.tolist(), strict=True))

    def _sample_of(self, name: str, given: Mapping[str, Any]) -> Sample:
        subsystem, values = self._network.subsystems[name].sensed, self._numbers(name, given)
        own = subsystem.structure
        known, needed = self._expected[name]
        for signal in values.keys() - known:
            raise BadInput(f"{name}: {unknown('signal', str(signal), subsystem.signals)}")
        if absent := needed - values.keys():
            slow = {own.states[place] for place in self._all.models[name].now.periods if self._started}
            for signal in sorted(absent - slow):
                raise BadInput(f"{name}: found no measurement of {signal}")
        sensed = np.array([values.get(state, math.nan) for state in own.states])
        exogenous = np.array([values.get(signal, math.nan) for signal in subsystem.keys.exogenous])
        return Sample(self._sample, sensed, exogenous)

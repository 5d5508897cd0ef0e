"""One subsystem's controller in absolute values: Theta, set points, limits and switch-on, on a node or in a runner."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from dhinf_ros import _thresholds
from dhinf_ros._arrays import Array, spans
from dhinf_ros._controller.local import LocalController, NetworkController
from dhinf_ros._controller.runtime.inverse import Inverse
from dhinf_ros._controller.runtime.reference.governor import LastInputs
from dhinf_ros._controller.runtime.reference.planner import Planner, Requests
from dhinf_ros._controller.runtime.reference.vehicle_guide import guide_for
from dhinf_ros._controller.runtime.scales import input_ranges, noise_of, response_samples
from dhinf_ros._controller.runtime.sensing.sample import Sample
from dhinf_ros._controller.runtime.stages import Actuator, AddedExcitation, CommandChain, Confinement, Fade
from dhinf_ros._controller.runtime.stepping import Stepper, exchange_messages
from dhinf_ros._controller.runtime.watch.watch import Report, Watch
from dhinf_ros._controller.spare_inputs import StandIns
from dhinf_ros._network.model import Network, Structure

_AT_REST = 3  # response times, for which the signals must have been still
_STILL = 0.01  # of an input's range


class Reading(NamedTuple):
    """One sample of a subsystem. `x` holds its states, or NaN. It is `bridged` if a prediction stands in for any.

    A vehicle has a `pose` too.
    """

    x: Array
    y: Array
    exogenous: Array
    exact: bool = True
    bridged: bool = False
    pose: Array | None = None

    @classmethod
    def of(cls, own: Structure, sample: Sample, x: Array) -> "Reading":
        """From a sample and its states `x`, which are the sample's own unless a glitch was bridged."""
        bridged = x is not sample.x
        y = own.measure(x) if bridged or sample.y is None else sample.y
        return cls(x, y, sample.exogenous, sample.exact, bridged, sample.pose)


class Regulator:
    """Each sample: `measure`, then `messages` and `receive` for every exchange, then `command` and `settle`.

    A message holds Theta's, the request of the sender's plan, the sender's `Report`, and the bounds that the sender's
    bands put on the receiver's inputs. `sizes` has the length of each neighbour's, and of its part that is finite.
    The switch-on fades over `fade` samples. While another regulator has the actuator, `shadow` stands for `command`
    and `settle`. It takes and gives commands, and works within on the inputs that act.
    """

    def __init__(self, network: Network, part: LocalController, actuator: Actuator, fade: int) -> None:
        own = part.structure
        self._network, self._part, self._actuator = network, part, actuator
        self.stepper, self.planner, self.watch = Stepper(part), Planner(network, part), Watch(network, part)
        self.guide = guide_for(network, part, self.planner)
        ranges = input_ranges(network, part)[: own.m]
        self._stand_ins = StandIns(part, self.stepper.pushes, ranges, response_samples(network, part))
        self._has_looked = self.has_recalled = False
        self.excitation, self._fade, self._confinement = AddedExcitation(), Fade(self.acted, fade), Confinement()
        maps = part.premise.maps.get(own.name)
        inverse = Inverse(own.inputs, maps, lambda: actuator.last) if maps else None
        self.chain = CommandChain([self.excitation, self._fade], actuator, inverse, self._confinement)
        self._inputs = dict(zip(part.structures, spans(one.m for one in part.structures.values()), strict=True))
        self._parts, self.sizes = {}, {}
        for other, size in self.stepper.sizes.items():
            them, is_banded = part.structures[other], bool(network.subsystems[other].keys.keep_within)
            self._parts[other] = parts = spans([size, len(own.C) + own.m, them.m, 1, them.n, 2 * own.m * is_banded])
            self.sizes[other] = parts[-1].stop, parts[3].stop
        self._is_banded = bool(network.subsystems[own.name].keys.keep_within)
        self._reports: dict[str, Report] = {}
        self._asking_before: Requests = {}
        self._amended: Array | None = None
        self._is_watched = True

    def acted(self) -> Array:
        """The input that acts under the actuator's last command."""
        return self.chain.acting(self._actuator.last)

    @property
    def warnings(self) -> list[str]:
        """What the user should know of the running loop."""
        held = self.watch.bands.recent if self.watch.bands else []
        return [*self.watch.warnings, *(f"{state} is held in its band, at the cost of set points" for state in held)]

    def outputs(self, reading: Reading) -> Array:
        """What Theta measures in this sample, in absolute values."""
        y = self.guide.outputs(reading.y, None if reading.bridged else reading.pose, again=self._has_looked)
        self._has_looked = True
        return y

    def switch_on(
        self, reading: Reading, past: Array | None, asked: Requests | None = None, rests: bool = False
    ) -> None:
        """Start from where the plant is, with the reference at its outputs.

        Args:
            past: The outputs and commands of the samples before, a row each, from which the filters start. With None
                the plant is taken to rest under the input that the model gives, and nothing is faded.
            asked: What the neighbours' planners returned from `settle_at`.
            rests: Whether the plant is known to rest under the last of those commands.
        """
        planner, outputs = self.planner, len(reading.y)
        self.outputs(reading)
        planner.settle_at(reading.y, reading.exogenous, asked)
        self.chain.aimed = planner.u_offset
        integrates = any(member.integrators for member in self._part.structures.values())
        if past is None or not len(past):
            self._fade.skip()
            if integrates:
                limits = map(self.chain.acting, self._network.subsystems[self._part.structure.name].input_limits[:2])
                planner.rest_on(reading.y, planner.u_offset.clip(*limits))
            return
        past_y, past_u = past[:, :outputs], self.chain.acting(past[:, outputs:])
        if integrates and (rests or self._is_still(past_y, past_u)):
            planner.rest_on(reading.y, past_u[-1])
        self.stepper.warm(past_y - planner.y_offset, past_u - planner.u_offset)

    def _is_still(self, y: Array, u: Array) -> bool:
        own, half = self._part.structure, round(_AT_REST * response_samples(self._network, self._part) / 2)
        if len(y) < 2 * half:
            return False
        drift = np.abs(y[-half:].mean(axis=0) - y[-2 * half : -half].mean(axis=0))
        noise = np.linalg.norm(own.C * noise_of(self._part), axis=1)
        moved = np.ptp(u[-2 * half :], axis=0) / input_ranges(self._network, self._part)[: own.m]
        return bool((drift <= _thresholds.WITHIN_NOISE * noise).all() and (moved <= _STILL).all())

    def amend(self, applied: Array) -> None:
        """Before `measure`: this command acted in the sample before, and not the actuator's last."""
        self._amended = self.chain.acting(applied)
        self.stepper.amend(self._amended - self.acted())

    def measure(self, reading: Reading) -> None:
        """Begin a sample: update the reference, and give Theta the deviation from it."""
        y, asked_last = self.outputs(reading), self.planner.asking
        self._has_looked = False
        self.stepper.leash = self.guide.leash
        self.has_recalled, self.guide.has_relocated = self.guide.has_relocated, False
        if self.has_recalled:
            self.stepper.recall()
        self.planner.advance(y, reading.exogenous, self._last_inputs)
        self._asking_before = asked_last
        self.y = y - self.planner.y_offset
        self.stepper.measure(self.y)
        self._reading, self._is_watched = reading, False
        acted, self._amended = self.acted() if self._amended is None else self._amended, None
        self._report = Report(acted, reading.x, reading.exact and not reading.bridged)
        self._reports = {self._part.structure.name: self._report}

    def _last_inputs(self) -> LastInputs:
        """A neighbour's report is one sample older, so it lacks one request. Its shortfall is not known."""
        own, inputs = self._part.structure, self.watch.inputs.copy()
        inputs[: own.m] = self.chain.aimed
        for other, request in self.planner.asking.items():
            outputs = len(self._part.structures[other].C)
            inputs[self._inputs[other]] += (request - self._asking_before.get(other, request))[outputs:]
        shortfall, awaited = np.zeros(len(inputs)), np.zeros(len(inputs), dtype=bool)
        shortfall[: own.m], awaited[: own.m] = self.chain.shortfall, ~self._stand_ins.covered(self.chain.shortfall)
        return LastInputs(inputs, shortfall, awaited)

    def messages(self) -> dict[str, Array]:
        """By neighbour."""
        report, asking = self._report, self.planner.asking
        told = np.concatenate((report.inputs, (report.exact,), report.states))
        messages = {
            other: np.concatenate((sent, asking[other], told)) for other, sent in self.stepper.messages().items()
        }
        for other in messages if self._is_banded else ():
            bounds = self.watch.bands.bounds[:, self._inputs[other]] if self.watch.bands else None
            free = np.repeat([-np.inf, np.inf], self._part.structures[other].m)
            messages[other] = np.concatenate((messages[other], free if bounds is None else bounds.ravel()))
        return messages

    def receive(self, other: str, message: Array) -> None:
        """Take a neighbour's message."""
        theta, request, inputs, exact, states, bounds = self._parts[other]
        self.stepper.receive(other, message[theta])
        self.planner.hear(other, message[request])
        self._reports[other] = Report(message[inputs], message[states], bool(message[exact.start]))
        if bounds.stop > bounds.start:
            self._confinement.bounds[other] = message[bounds].reshape(2, -1)

    def command(self) -> Array:
        """With the messages that have arrived."""
        self.wanted = self.stepper.output()
        if bands := self.watch.bands:  # else the watch waits until the command is out
            self._update_watch()
            if self.watch.sees_all:
                if shifts := bands.update(self.stepper.deviations()):
                    self.planner.shift(shifts)
                self._confinement.bounds[self._part.structure.name] = bands.bounds[:, : len(self.wanted)]
        return self.chain.command(self.planner.u_offset + self.wanted)

    def settle(self) -> None:
        """After the command is out: the filters take the input that was applied, and no integrator winds up."""
        chain, acted = self.chain, self.acted()
        unmet = chain.shortfall * ~self._stand_ins.covered(chain.shortfall) if chain.is_cut else None
        self.stepper.advance(acted - self.planner.u_offset if chain.reasons else None, unmet)
        self._end_sample(acted)

    def shadow(self, applied: Array) -> None:
        """End a sample in which another controller gave this input."""
        self.chain.aimed = self.chain.acting(applied)
        self.stepper.shadow(self.chain.aimed - self.planner.u_offset)
        self._end_sample(self.chain.aimed)
        self._amended = self.chain.aimed

    def take_over(self) -> Array:
        """After `shadow`: the next command is this regulator's first. Return xi."""
        self.planner.paused = True
        return self.stepper.state.copy()

    def _update_watch(self) -> None:
        if not self._is_watched:
            self._is_watched = True
            stirred = self.planner.stirred or self.excitation.added is not None
            self.watch.glitches.note(self._reading.x, self._reading.bridged)
            self.watch.update(self._reports, self._reading.exogenous, self.y, stirred)

    def _end_sample(self, acted: Array) -> None:
        self._update_watch()
        self.watch.expect(acted)
        if self._part.structure.leader:
            leaders_errors = self.stepper.leaders_errors()
            self.guide.heed_leader(leaders_errors)
            if len(self._part.thetas) > 1:
                self.planner.heed_leader(leaders_errors)
        self.guide.is_held_back = not self.stepper.is_tracking and (self.chain.is_cut or self.planner.is_steadfast)
        self.planner.paused = False


class NetworkRegulator:
    """The regulators of these subsystems in one process, each with its actuator at the operating point."""

    def __init__(self, network: Network, controller: NetworkController, names: Iterable[str], fade: int) -> None:
        self._exchanges = controller.claim.exchanges
        self._network = network
        self._parts = {name: controller.with_nearby(name) for name in names}
        self.actuators = {name: Actuator(network.subsystems[name]) for name in self._parts}
        self.regulators: dict[str, Regulator] = {}
        for name, part in self._parts.items():
            self._assume(name, part.point[part.structure.n :], network.subsystems[name].keys.operating_point)
            self.regulators[name] = Regulator(network, part, self.actuators[name], fade)

    def _assume(self, name: str, acting: Array, commands: Mapping[str, float]) -> None:
        """Take an actuator's last command to be that of `commands`, or else the one under which this input acts."""
        pairs = zip(self._parts[name].structure.inputs, self._parts[name].command_for(acting), strict=True)
        last = [commands.get(one, value) for one, value in pairs]
        self.actuators[name].last = np.clip(last, *self._network.subsystems[name].input_limits[:2])

    def switch_on(self, readings: Mapping[str, Reading], last: Mapping[str, Mapping[str, float]]) -> None:
        """The plant rests at these readings, under the commands `last` as far as they are known."""
        for name, regulator in self.regulators.items():
            regulator.outputs(readings[name])
        requests = {
            name: one.planner.settle_at(readings[name].y, readings[name].exogenous)
            for name, one in self.regulators.items()
        }
        for name, regulator in self.regulators.items():
            reading, planner = readings[name], regulator.planner
            asked = {other: requests[other][name] for other in planner.asking if other in requests}
            planner.settle_at(reading.y, reading.exogenous, asked)
            self._assume(name, planner.u_offset, last.get(name, {}))
            past = np.concatenate([reading.y, self.actuators[name].last])[None] if name in last else None
            regulator.switch_on(reading, past, asked, rests=True)
            planner.paused = bool(last)

    def commands(self, readings: Mapping[str, Reading]) -> dict[str, Array]:
        """One sample. A subsystem that is not among these regulators sends nothing."""
        for name, reading in readings.items():
            self.regulators[name].measure(reading)
        exchange_messages(self.regulators, self._exchanges)
        commands = {}
        for name, regulator in self.regulators.items():
            commands[name] = regulator.command()
            regulator.settle()
        return commands

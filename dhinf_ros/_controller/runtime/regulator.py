"""One subsystem's controller in absolute values: Theta, set points, limits and switch-on, on a node or in a runner."""

from itertools import compress

import numpy as np

from dhinf_ros import _thresholds
from dhinf_ros._arrays import Array, spans
from dhinf_ros._controller.compiled.regime import ActiveModel
from dhinf_ros._controller.runtime.detuner import Detuner
from dhinf_ros._controller.runtime.driving.vehicle_guide import VehicleGuide
from dhinf_ros._controller.runtime.handover import Handover
from dhinf_ros._controller.runtime.inverse import Inverse
from dhinf_ros._controller.runtime.locator import Locator
from dhinf_ros._controller.runtime.messages import Layout, NeighborMessage, Signals
from dhinf_ros._controller.runtime.override import Override
from dhinf_ros._controller.runtime.recovery import Recovery
from dhinf_ros._controller.runtime.reference.forwarder import Feedforward
from dhinf_ros._controller.runtime.reference.guide import Guide
from dhinf_ros._controller.runtime.reference.planner import Planner
from dhinf_ros._controller.runtime.ripple import Ripple
from dhinf_ros._controller.runtime.sensing.estimator import Estimator
from dhinf_ros._controller.runtime.sensing.sample import Reading
from dhinf_ros._controller.runtime.stages import Actuator, AddedExcitation, CommandChain, Fade, Headroom
from dhinf_ros._controller.runtime.stepping import Stepper
from dhinf_ros._controller.runtime.watch.monitor import Doings
from dhinf_ros._controller.runtime.watch.probe import Probe
from dhinf_ros._controller.runtime.watch.trust import Remedies
from dhinf_ros._controller.runtime.watch.watch import Watch

_AT_REST = 3  # response times, for which the signals must have been still
_STILL = 0.01  # of an input's range


class Regulator:
    """Each sample: `measure`, then `messages` and `receive` for every exchange, then `command` and `settle`.

        u = u_offset + Theta (y - y_offset)

    The `planner` gives the offsets, the `stepper` runs Theta, and the `chain` turns u into a command. While another
    regulator has the actuator, `shadow` stands for `command` and `settle`. It takes and gives commands, and works
    within on the inputs that act.

    Args:
        model: Gives the model, the gain and the operating point.
        actuator: Every command passes through it last.
        fade: The samples over which the difference from the last command fades at switch-on.
        acts: Whether its commands move the plant. If not, as in a playback, it never doubts its model.

    Attributes:
        wanted: Theta's u in this sample. Under an override its integrators may first have been moved to give `tracked`.
        unmet: The `shortfall` that `Stepper.advance` gets in this sample.
    """

    def __init__(self, model: ActiveModel, actuator: Actuator, fade: int, acts: bool = True) -> None:
        regime = model.now
        self.model = model
        self._own = own = regime.structure
        self._actuator = actuator
        self.stepper = Stepper(model)
        self.planner = Planner(model)
        lookout = actuator.lookout
        self.guide = VehicleGuide(model, self.planner, lookout) if lookout else Guide(model, self.planner)
        self.detuner = Detuner(model, lambda: self.planner.u_offset)
        self._headroom = Headroom()
        self.probe = Probe(model, self._headroom)
        self.watch = Watch(model, Remedies(self.detuner, self.probe) if acts else None)

        self.excitation = AddedExcitation()
        self._fade = Fade(self._meant, fade)
        self._override = Override(model)
        inverse = Inverse(own.inputs, regime.maps, lambda: actuator.last) if regime.maps else None
        self.chain = CommandChain(
            [self.detuner, self.excitation, self._fade, Handover(model), self.probe, self._override],
            actuator,
            inverse,
            self._headroom,
        )

        self.layouts = {other: Layout(regime, other, size) for other, size in self.stepper.sizes.items()}
        self._inputs = dict(zip(regime.members, spans(one.m for one in regime.members.values()), strict=True))
        self._signals: dict[str, Signals] = {}
        self._feedforward_before: Feedforward = {}
        self._amended: Array | None = None
        self._recovery = Recovery(model)
        self.unmet: Array | None = None
        self._to_track: Array | None = None
        self.tracked = self._untracked = np.full(own.m, np.nan)
        self.estimator = Estimator(regime) if any(regime.periods.values()) else None
        self._ripple = Ripple(regime) if actuator.has_relays else None
        self._locator = Locator(model, model.schedule.axis) if model.schedule and model.schedule.axis else None
        self._has_looked = self.has_recalled = False

    def acted(self) -> Array:
        """The input that acts under the actuator's last command."""
        return self.chain.acting(self._actuator.last)

    def _meant(self) -> Array:
        """The same, with a relay's mean in place of its level."""
        return self.chain.acting(self._actuator.mean)

    def offset(self) -> Array:
        """After a command: what Theta's u is a deviation from. A relay's pulses are a part of it."""
        return self.planner.u_offset + self.acted() - self._meant() if self._ripple else self.planner.u_offset

    @property
    def warnings(self) -> list[str]:
        """What the user should know of the running loop."""
        held = self.planner.bands.recent if self.planner.bands else []
        found = [*self.watch.warnings, *(f"{state} is held in its band, at the cost of set points" for state in held)]
        found += self._actuator.lookout.warnings if self._actuator.lookout else []
        overridden = compress(self._own.inputs, self._override.is_recent)
        return found + [f"{name} is overridden, so the loop tracks what acts" for name in overridden]

    def outputs(self, reading: Reading) -> Array:
        """What Theta measures in this sample, in absolute values."""
        y = self.guide.outputs(reading, again=self._has_looked)
        self._has_looked = True
        return y

    def switch_on(
        self, reading: Reading, past: Array | None, heard: Feedforward | None = None, rests: bool = False
    ) -> None:
        """Start from where the plant is, with the reference at its outputs.

        Args:
            past: The outputs and commands of the samples before, as (samples, outputs + inputs), from which the
                filters start. With None the plant is taken to rest under the input that the model gives, and nothing
                is faded.
            heard: What the neighbours' planners returned from `settle_at`.
            rests: Whether the plant is known to rest under the last of those commands.
        """
        regime, planner = self.model.now, self.planner
        self.outputs(reading)
        planner.settle_at(reading.y, reading.exogenous, heard)
        if self._locator:  # one model's point of rest does not hold over the whole range
            self._locator.follow({self._own.name: Signals(self._meant(), reading.x, True)}, reading.exogenous)
            planner.follow_model()
            planner.rest_on(reading.y, self.model.logged_input())
        self.chain.aimed = planner.u_offset
        integrates = any(member.integrators for member in regime.members.values())
        if past is None or not len(past):
            self._fade.skip()
            if integrates:
                low, high = regime.scales.low[: self._own.m], regime.scales.high[: self._own.m]
                planner.rest_on(reading.y, planner.u_offset.clip(low, high))
            return
        past_y, past_commands = np.hsplit(past, [len(reading.y)])
        past_u = self.chain.acting(past_commands)
        if integrates and (rests or self._is_still(past_y, past_u)):
            planner.rest_on(reading.y, past_u[-1])
        self.stepper.warm(past_y - planner.y_offset, past_u - planner.u_offset)

    def amend(self, applied: Array) -> None:
        """Before `measure`: this command acted in the sample before, and not the actuator's last."""
        self._amended = self.chain.acting(applied)
        self.stepper.amend(self._amended - self.acted())

    def heed(self, applied: Array) -> None:
        """Before `measure`: these commands (inputs,) are reported to have acted in the sample before, or are NaN.

        Where someone else has had an input, the next command goes on from that one's value.
        """
        if (is_overridden := self._override.found(applied, self._actuator.last)).any():
            applied = np.where(is_overridden, applied, self._actuator.last)
            self.stepper.amend(self.chain.acting(applied) - self.acted())
            mean = np.where(is_overridden, applied, self._actuator.mean)
            self._actuator.assume(applied)
            self._actuator.mean = mean
            if self._override.has_settled and self.stepper.is_tracking:  # so that value is the one that the load needs
                self._to_track = np.where(is_overridden, self.acted(), np.nan)
            self._override.hold(is_overridden, self.acted())

    def measure(self, reading: Reading) -> None:
        """Begin a sample: update the reference, and give Theta the deviation from it."""
        guide, planner = self.guide, self.planner
        if self.estimator:
            reading = self.estimator.estimated(reading, self.watch.glitches.predicted)
        y = self.outputs(reading)
        self._has_looked = False
        self.stepper.leash = guide.leash
        self.has_recalled = guide.has_relocated
        if guide.has_relocated:
            guide.has_relocated = False
            self.stepper.recall()

        acted = self.acted() if self._amended is None else self._amended
        self._mean = self._meant() if self._amended is None else acted
        self._amended = None
        self._probed = self.probe.added
        self._feedback = self._mean - planner.u_offset - self._probed
        self.detuner.begin(self._feedback)

        feedforward = planner.feedforward
        planner.advance(y, reading, self._last_inputs)
        self._feedforward_before = feedforward
        self.y = y - planner.y_offset
        if self._ripple:
            self.y -= self._ripple.y
        self.stepper.measure(self.y)

        self._reading = reading
        self._signals = {self._own.name: Signals(acted, reading.x, reading.exact and not reading.is_bridged)}

    def messages(self) -> dict[str, Array]:
        """A packed `NeighborMessage` for each neighbour."""
        signals, feedforward = self._signals[self._own.name], self.planner.feedforward
        outlooks = self.planner.forecasts.outlooks
        return {
            other: NeighborMessage(theta, feedforward[other], self.detuner.told(other), signals, outlooks).packed()
            for other, theta in self.stepper.messages().items()
        }

    def receive(self, other: str, packed: Array) -> None:
        """Take a neighbour's message."""
        message = self.layouts[other].unpacked(packed)
        self.stepper.receive(other, message.theta)
        self.planner.hear(other, message.feedforward, message.outlooks)
        self.detuner.hear(other, message.level)
        self._signals[other] = message.signals

    def command(self) -> Array:
        """The command (inputs,), with the messages that have arrived."""
        self._locate()
        self.tracked = self._untracked
        if self._to_track is not None:
            self.tracked = self._to_track - self.planner.u_offset
            self.stepper.track(self.tracked)
            self._to_track = None
        self.wanted = self.stepper.output()
        chain = self.chain
        command = chain.command(self.planner.u_offset + self.wanted)
        shortfall = chain.shortfall * self._has_no_stand_in() if chain.is_cut else None
        if self._override.is_on:
            overridden = self._override.is_recent * (self.planner.u_offset + self.wanted - self._meant())
            shortfall = overridden if shortfall is None else np.where(overridden, overridden, shortfall)
        self.unmet = self._recovery.unmet(shortfall, self.y)
        return command

    def settle(self) -> None:
        """After the command is out: the filters take the input that was applied, and no integrator winds up."""
        chain, acted = self.chain, self.acted()
        applied = acted - self.offset() if chain.reasons else None
        self.stepper.advance(applied, self.unmet, self.detuner.integral_share)
        self._end_sample(acted)

    def shadow(self, applied: Array) -> None:
        """End a sample in which another controller gave this input."""
        self._locate()
        self.chain.aimed = self.chain.acting(applied)
        self.stepper.shadow(self.chain.aimed - self.offset())
        self._end_sample(self.chain.aimed)
        self._amended = self.chain.aimed

    def take_over(self) -> Array:
        """After `shadow`: the next command is this regulator's first. Return xi."""
        self.planner.is_paused = True
        self.guide.take_over()
        return self.stepper.state.copy()

    def _locate(self) -> None:
        if self._locator:
            self._locator.follow(self._signals, self._reading.exogenous)

    def _is_still(self, y: Array, u: Array) -> bool:
        """Whether past outputs (samples, outputs) and inputs (samples, inputs) show a plant at rest."""
        scales = self.model.now.scales
        half = round(_AT_REST * scales.response / 2)
        if len(y) < 2 * half:
            return False
        drift = np.abs(y[-half:].mean(axis=0) - y[-2 * half : -half].mean(axis=0))
        moved = np.ptp(u[-2 * half :], axis=0) / scales.ranges[: self._own.m]
        return bool((drift <= _thresholds.WITHIN_NOISE * scales.output_noise).all() and (moved <= _STILL).all())

    def _has_no_stand_in(self) -> Array:
        return ~self.model.now.stand_ins.covered(self.chain.aimed, self.chain.shortfall)

    def _last_inputs(self) -> Array:
        """As `Bounds.inputs`. A neighbour's signals are one sample older, so they lack one feedforward."""
        inputs = self.watch.inputs.copy()
        inputs[self._inputs[self._own.name]] = self.chain.aimed - self._probed
        for other, feedforward in self.planner.feedforward.items():
            member = self.model.now.members[other]
            change = feedforward - self._feedforward_before.get(other, feedforward)
            inputs[self._inputs[other]] += change[len(member.C) :][: member.m]
        return inputs

    def _end_sample(self, acted: Array) -> None:
        """The watch waits until here, when the command is out."""
        planner, watch, reading = self.planner, self.watch, self._reading
        is_commanded = planner.has_changed or self.excitation.added is not None
        watch.glitches.note(reading.x, reading.is_bridged)
        self._override.pass_time()
        if self._ripple:
            self._ripple.advance(self.acted() - self._meant())
        is_overridden = self._override.is_on or self.guide.is_giving_way
        doings = Doings(self.y, self._mean, self._feedback, self._probed, is_commanded, is_overridden)
        watch.update(self._signals, reading.exogenous, doings)
        if planner.loads:
            planner.loads.learn(watch.load)
        if planner.bands and watch.sees_all:
            state = watch.observer.vector[self.model.now.filters.state]
            planner.bands.note(planner.plan, state, watch.inputs, self._meant())
        elif planner.bands:
            planner.bands.forget()
        watch.expect(acted)
        if self._own.leader:
            self.guide.heed_leader(self.stepper.leaders_errors())
        self.guide.is_held_back = not self.stepper.is_tracking and (self.chain.is_cut or self.planner.keeps_time)
        self.planner.is_paused = False

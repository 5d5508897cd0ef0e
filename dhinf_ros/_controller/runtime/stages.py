"""The way of a command from Theta's output to the actuator. A node and a `Runner` share it."""

import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Protocol

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._controller.runtime.inverse import SATURATION, Inverse
from dhinf_ros._controller.runtime.modulator import Modulator
from dhinf_ros._controller.runtime.standstill import Standstill
from dhinf_ros._errors import DhinfError
from dhinf_ros._network.model import Subsystem

if TYPE_CHECKING:
    from dhinf_ros._controller.runtime.floor.lookout import Lookout


class Actuator:
    """Every command passes through `limited` or `safe`. The safe input is sent at once, past any rate or least time.

    Args:
        switches: If False, a relay is taken to give its mean, as in the model.

    Attributes:
        last: The newest command. Before the first, it is the safe input.
        mean: The same, but for a relay it is the value that its pulses stand for.
        sample: The number of the present sample. Set it before each command, as a relay counts its times by it.
        standstill: Needs each sample's states, so that a held input stays where it is on a stop.
        is_restrained: Whether the newest command was changed by more than its limits, as only a vehicle's is.
        lookout: A vehicle's.
    """

    is_restrained = False
    lookout: "Lookout | None" = None

    def __init__(self, subsystem: Subsystem, switches: bool = True) -> None:
        own, keys = subsystem.structure, subsystem.keys
        self._limits = np.transpose(subsystem.input_limits).tolist()
        self._bounded = any(name in keys.limits or name in keys.rate_limits for name in own.inputs)
        self.standstill = Standstill(subsystem)
        self._safe: Array | None = None
        relays = keys.switching.items() if switches else ()
        self._relays = {own.inputs.index(name): Modulator(relay, own.sample_time) for name, relay in relays}
        self.has_relays = bool(self._relays)
        self.sample = 0
        self.assume(self.standstill.command(subsystem.stated_point(own.inputs)))
        self.saturated = False

    def assume(self, command: Array) -> None:
        """This command (inputs,) holds from the present sample on, though it may have come from elsewhere."""
        self.last = self.mean = command
        if self._relays:
            self.last = command.copy()
            for place, relay in self._relays.items():
                relay.set(command.item(place), self.sample)
                self.last[place] = relay.level

    def limited(self, wanted: Array) -> Array:
        """The command nearest to `wanted` within the rate limits, and then within the limits."""
        values = wanted.tolist()  # for a few numbers, Python's floats are quicker than numpy's
        if not math.isfinite(sum(values)):
            raise DhinfError("the computed input is not finite")
        command = wanted
        self.saturated = False
        if self._bounded:
            allowed = [
                min(max(min(max(value, last - step), last + step), low), high)
                for value, last, (low, high, step) in zip(values, self.last.tolist(), self._limits, strict=True)
            ]
            self.saturated = allowed != values
            if self.saturated:
                command = np.array(allowed, dtype=float)
        self.mean = command
        if self._relays:
            command = command.copy()
            for place, relay in self._relays.items():
                command[place] = relay.next(self.mean.item(place), self.sample)
        if self._safe is not None and command.tolist() != self._safe.tolist():
            self._safe = None
        self.last = command
        return command

    def apply(self, command: Array) -> tuple[Array, str]:
        """`limited`, as the last `Stage` of a controller's command."""
        return self.limited(command), "limits" if self.saturated or self.is_restrained else ""

    def as_sent(self, command: Array) -> Array:
        """The newest command (inputs,), as the user's driver takes it."""
        return command

    def safe(self) -> Array:
        """The safe input. It stays the same until another command, since a joint that sags would else sink."""
        if self._safe is None:
            self._safe = self.standstill.command(self.last)
        self.last = self.mean = self._safe
        self.saturated = False
        self.rest_relays()
        return self._safe

    def stopping(self) -> Array:
        """What a stop would send now, as the user's driver takes it. Nothing is changed."""
        return self.standstill.command(self.last)

    def rest_relays(self) -> None:
        """The safe input is being sent, so each relay's least time counts from here."""
        for place, relay in self._relays.items():
            relay.set(self.standstill.command(self.last).item(place), self.sample + 1)  # it may be late in a sample

    def rest(self) -> None:
        """Nothing has been commanded yet. The first command is to start from where the held inputs are."""
        self._safe = None
        self.safe()

    @property
    def is_safe(self) -> bool:
        """Whether the last command was the safe input."""
        return self._safe is not None


class Stage(Protocol):
    """One thing that may change a command."""

    def apply(self, command: Array) -> tuple[Array, str]:
        """The command (inputs,) to pass on, and the reason if it was changed. It is called once a sample."""


class AddedExcitation:
    """Adds `added` to the present sample's command, for an experiment under control."""

    added: Array | None = None

    def apply(self, command: Array) -> tuple[Array, str]:
        """As `Stage.apply`."""
        return (command, "") if self.added is None else (command + self.added, "excitation")


class Fade:
    """Makes the first command what `last` gives then, and fades the difference out over `length` samples."""

    def __init__(self, last: Callable[[], Array], length: int) -> None:
        self._last = last
        self._length = length
        self._passed = 0

    def skip(self) -> None:
        """No last command is known."""
        self._passed = self._length

    def apply(self, command: Array) -> tuple[Array, str]:
        """As `Stage.apply`."""
        if self._passed >= self._length:
            return command, ""
        if not self._passed:
            self._bump = self._last() - command
        left = 1 - self._passed / self._length
        self._passed += 1
        return command + self._bump * left, "switch-on"


ROOM = "room for the probe"


class Headroom:
    """Draws a command back from its limits while it holds a probe, or only one of the probe's signs would act.

    Attributes:
        probe: The probe (inputs,), and the bounds (2, inputs) that leave it room.
    """

    probe: tuple[Array, Array] | None = None

    def apply(self, command: Array) -> tuple[Array, str]:
        """As `Stage.apply`."""
        if self.probe is None:
            return command, ""
        added, room = self.probe
        rest = command - added
        drawn = rest.clip(*room)
        return (command, "") if drawn.tolist() == rest.tolist() else (drawn + added, ROOM)


class CommandChain:
    """Runs `stages` in order on the input that is to act, then `headroom` and `inverse`, and last the limits.

    Of the newest command, `aimed` is what the stages gave. If it `is_cut`, `shortfall` is what a probe, a limit or a
    saturation took off that. `reasons` say what made the input that acts differ from Theta's.
    """

    def __init__(
        self,
        stages: Sequence[Stage],
        actuator: Actuator,
        inverse: Inverse | None = None,
        headroom: Headroom | None = None,
    ) -> None:
        self._stages = stages
        self._actuator = actuator
        self._inverse = inverse
        self._cuts: list[Stage] = [stage for stage in (headroom, inverse, actuator) if stage]
        self.aimed = self.acting(actuator.last)
        self.shortfall = self._nothing = np.zeros(len(self.aimed))
        self.is_cut = False
        self.reasons: list[str] = []

    def acting(self, command: Array) -> Array:
        """What acts on the plant for commands (..., inputs)."""
        return self._inverse.acting(command) if self._inverse else command

    def command(self, wanted: Array) -> Array:
        """What goes to the actuator for this output of Theta, in absolute values."""
        self.reasons = []
        for stage in self._stages:
            wanted = self._passed(stage, wanted)
        self.aimed = command = wanted
        for stage in self._cuts:
            command = self._passed(stage, command)
        self._actuator.saturated |= SATURATION in self.reasons
        self.is_cut = self._actuator.saturated or self._actuator.is_restrained or ROOM in self.reasons
        self.shortfall = wanted - self.acting(self._actuator.mean) if self.is_cut else self._nothing
        return command

    def _passed(self, stage: Stage, command: Array) -> Array:
        command, reason = stage.apply(command)
        if reason:
            self.reasons.append(reason)
        return command

"""One subsystem's controller in absolute values: Theta, set points, limits and switch-on, on a node or in a runner."""

from collections.abc import Mapping

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._controller.local import LocalController
from dhinf_ros._controller.runtime.actuator import Actuator
from dhinf_ros._controller.runtime.moves import Moves, moves_of
from dhinf_ros._controller.runtime.reference import ShapedReference
from dhinf_ros._controller.runtime.stepping import Stepper
from dhinf_ros._network.model import Network


def planned_moves(network: Network, part: LocalController) -> Moves:
    """Planned once, as it takes a while."""
    subsystem = network.subsystems[part.structure.name]
    response_time = subsystem.response_time or part.tuned.get("response_time")
    fed = [part.exogenous.index(name) for name in subsystem.keys.feedforward]
    low, high, rate = subsystem.input_limits
    # A move that is quick beside a rate limit could only be released in crumbs.
    slews = (high - low)[np.isfinite(high - low)] / rate[np.isfinite(high - low)]
    fewest = float(slews.max(initial=0)) / 2
    plans, key = part.nearby.plans if part.nearby else {}, (response_time, fewest, *fed)
    if key not in plans:
        plans[key] = moves_of(part, response_time, fewest, fed)
    return plans[key]


class Regulator:
    """Each sample: `measure`, then `messages` and `receive` for every exchange, then `command` and `settle`.

    A message is Theta's, then what the sender's plan adds to the receiver's next y and present u, and then the
    sender's last command. The switch-on fades over `fade` samples.
    """

    def __init__(self, network: Network, part: LocalController, actuator: Actuator, fade: int) -> None:
        own = part.structure
        self.stepper, self.samples = Stepper(part), 0
        self._network, self._part, self._actuator, self._fade = network, part, actuator, fade
        self._y0, self._u0 = own.C @ part.point[: own.n], part.point[own.n :]
        self.y_offset, self.u_offset = self._y0, self._u0
        self._target, self._bump = np.zeros(len(own.C)), np.zeros(own.m)
        self._reference: ShapedReference | None = None
        keys = network.subsystems[own.name].keys
        self._fed = [keys.exogenous.index(name) for name in keys.feedforward]
        self._asked = {other: np.zeros(len(own.C) + own.m) for other in own.neighbors}
        self._asking = {other: np.zeros(len(them.C) + them.m) for other, them in list(part.structures.items())[1:]}
        self._commands: dict[str, Array] = {}
        self._feedback = np.zeros(own.m)
        self._stale = False
        self.sizes = {
            other: size + len(own.C) + own.m + part.structures[other].m
            for other, size in zip(own.neighbors, part.receives, strict=True)
        }
        self._theta_sizes = dict(zip(own.neighbors, part.receives, strict=True))

    def aim(self, set_point: Mapping[str, float]) -> None:
        """A state that `set_point` does not name is held at the operating point."""
        own, point = self._part.structure, self._part.point
        self._target = own.C @ [
            set_point.get(state, value) - value for state, value in zip(own.states, point, strict=False)
        ]
        if self._reference or self._target.any():
            self._planning().aim(self._target)

    def switch_on(self, y: Array, exogenous: Array, past_y: Array, past_u: Array) -> None:
        """Start from where the plant is: the reference at `y`, and the filters from the samples before, a row each."""
        reference, own = self._planning(), self._part.structure
        start = np.where(self._moves.tracked, y - self._y0, self._target)
        reference.settle_at(np.concatenate([start, np.nan_to_num(self._exogenous(exogenous))]))
        reference.aim(self._target)
        self.y_offset = self._y0 + reference.plan[0, self._moves.y[own.name]]
        self.u_offset = self._u0 + reference.plan[0, self._moves.u[own.name]]
        self.stepper.warm(past_y - self.y_offset, past_u - self.u_offset)
        self._stale = True

    def measure(self, y: Array, exogenous: Array) -> None:
        if self._fed or self._stale or (self._reference and not self._reference.at_rest):
            self._follow_plan(exogenous)
        self.y = y - self.y_offset
        self.stepper.measure(self.y)

    def messages(self, *appendix: Array) -> dict[str, Array]:
        """By neighbour. An `appendix` is joined to each, and the receiver must take it off."""
        last = self._actuator.last
        return {
            other: np.concatenate((sent, self._asking[other], last, *appendix))
            for other, sent in self.stepper.messages().items()
        }

    def receive(self, other: str, message: Array) -> None:
        size, asked = self._theta_sizes[other], self._asked[other]
        self.stepper.receive(other, message[:size])
        self._commands[other] = message[size + len(asked) :]
        # Switch-on took the first sample's offsets, so the neighbours' plans count from the second.
        if self.samples and (news := message[size : size + len(asked)]).tolist() != asked.tolist():
            outputs = len(self._y0)
            self.u_offset = self.u_offset + (news - asked)[outputs:]
            self._asked[other], self._stale = news.copy(), True

    def command(self) -> Array:
        """With what has arrived. At switch-on, the difference from the last input is added and faded out."""
        self.wanted = self.stepper.output()
        self.aimed = self.u_offset + self.wanted
        if self.samples < self._fade:
            if not self.samples:
                self._bump = self._actuator.last - self.aimed
            self.aimed = self.aimed + self._bump * (1 - self.samples / self._fade)
        return self._actuator.limited(self.aimed)

    def settle(self) -> None:
        """After the command is out: the filters take the input that was applied, and no integrator winds up."""
        u, saturated = self._actuator.last, self._actuator.saturated
        if self._reference:
            self._feedback = self.aimed - self.u_offset
        altered = saturated or self.samples < self._fade
        self.stepper.advance(u - self.u_offset if altered else None, self.aimed - u if saturated else None)
        self.samples += 1

    def _planning(self) -> ShapedReference:
        if self._reference is None:
            self._moves, members = planned_moves(self._network, self._part), self._part.structures
            limits = [self._network.subsystems[name].input_limits for name in members]
            self._reference = ShapedReference(
                self._moves, *(np.concatenate(side) for side in zip(*limits, strict=True))
            )
        return self._reference

    def _exogenous(self, values: Array) -> Array:
        """The signals that are fed forward, as deviations from their means in the log."""
        part, keys = self._part, self._network.subsystems[self._part.structure.name].keys
        if not self._fed or part.noise_test is None:
            return np.zeros(len(self._fed))
        places = [part.regressor.size + part.exogenous.index(name) for name in keys.feedforward]
        return values[self._fed] - part.noise_test.origin[places]

    def _follow_plan(self, exogenous: Array) -> None:
        own, outputs = self._part.structure, len(self._y0)
        offsets = np.concatenate((self._y0, self._u0)) + sum(self._asked.values())
        self._stale = False
        if self._reference or self._fed:
            reference = self._planning()
            y, u = self._moves.y, self._moves.u
            if self.samples:
                reference.advance()
                reference.feed(self._exogenous(exogenous))
                reference.govern(self._besides_plan(offsets[outputs:]), self.aimed - self._actuator.last)
            now, following = reference.plan[:2]
            offsets += np.concatenate((now[y[own.name]], now[u[own.name]]))
            self._asking = {other: np.concatenate((following[y[other]], now[u[other]])) for other in own.neighbors}
        self.y_offset, self.u_offset = offsets[:outputs], offsets[outputs:]

    def _besides_plan(self, own_offset: Array) -> Array:
        """What the members' inputs held in the sample before, apart from this subsystem's plan."""
        besides = [own_offset + self._feedback]
        for other, asking in self._asking.items():
            member = self._part.structures[other]
            stated = self._network.subsystems[other].stated_point(member.inputs)
            besides.append(self._commands[other] - asking[len(member.C) :] if other in self._commands else stated)
        return np.concatenate(besides)

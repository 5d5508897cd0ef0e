"""One subsystem's controller in absolute values: Theta, set points, limits and switch-on, on a node or in a runner."""

from collections.abc import Iterable, Mapping

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._controller.local import LocalController, NetworkController
from dhinf_ros._controller.runtime.inverse import Inverse
from dhinf_ros._controller.runtime.moves import Moves, moves_of
from dhinf_ros._controller.runtime.reference import HeldReference, ReferenceSource, ShapedReference
from dhinf_ros._controller.runtime.stages import Actuator, AddedExcitation, CommandChain, Fade, Stage
from dhinf_ros._controller.runtime.stepping import Stepper, exchange_messages
from dhinf_ros._network.angles import nearest_turn
from dhinf_ros._network.model import Network


def planned_moves(network: Network, part: LocalController) -> Moves:
    """Planned once, as it takes a while."""
    subsystem = network.subsystems[part.structure.name]
    response_time = subsystem.response_time or part.tuned.get("response_time")
    fed = [part.exogenous.index(name) for name in subsystem.keys.feedforward]
    low, high, rate = _acting_limits(network, part, part.structure.name)
    # A move that is quick beside a rate limit could only be released in crumbs.
    slews = (high - low)[np.isfinite(high - low)] / rate[np.isfinite(high - low)]
    fewest = float(slews.max(initial=0)) / 2
    plans, key = part.nearby.plans if part.nearby else {}, (response_time, fewest, *fed)
    if key not in plans:
        plans[key] = moves_of(part, response_time, fewest, fed)
    return plans[key]


def _acting_limits(network: Network, part: LocalController, member: str) -> tuple[Array, Array, Array]:
    """The lowest and the highest input of a member that can act, and its largest change in a sample."""
    low, high, rate = network.subsystems[member].input_limits
    maps = part.premise.maps.get(member, {})
    learned = [(one in maps and maps[one].rate) or np.inf for one in part.structures[member].inputs]
    return part.acting(low, member), part.acting(high, member), np.minimum(rate, learned)


class Regulator:
    """Each sample: `measure`, then `messages` and `receive` for every exchange, then `command` and `settle`.

    A message is Theta's, then what the sender's plan adds to the receiver's next y and present u, and then the
    sender's last input. The switch-on fades over `fade` samples. While another regulator has the actuator, `shadow`
    stands for `command` and `settle`. It takes and gives commands, and works within on the inputs that act.
    """

    def __init__(self, network: Network, part: LocalController, actuator: Actuator, fade: int) -> None:
        own = part.structure
        self.stepper, self.samples = Stepper(part), 0
        self._network, self._part, self._actuator = network, part, actuator
        self.excitation = AddedExcitation()
        maps = part.premise.maps.get(own.name)
        stages: list[Stage] = [self.excitation, Fade(self.acted, fade)]
        self.chain = CommandChain(stages, actuator, Inverse(own.inputs, maps, lambda: actuator.last) if maps else None)
        self._y0, self._u0 = own.C @ part.point[: own.n], part.point[own.n :]
        self.y_offset, self.u_offset = self._y0, self._u0
        self._target = np.zeros(len(own.C))
        self._source: ReferenceSource = HeldReference(part.point[: own.n])
        self._source_sample = 1
        self._reference: ShapedReference | None = None
        keys = network.subsystems[own.name].keys
        self._fed = [keys.exogenous.index(name) for name in keys.feedforward]
        # An angle with limits may have to take the long way.
        free = [own.states.index(angle) for angle in keys.angles if angle not in keys.limits]
        self._turning = np.flatnonzero((own.C[:, None] == np.eye(own.n)[free]).all(axis=2).any(axis=1))
        self._newest = self._y0
        self._asked = {other: np.zeros(len(own.C) + own.m) for other in own.neighbors}
        self._asking = {other: np.zeros(len(them.C) + them.m) for other, them in list(part.structures.items())[1:]}
        self._commands: dict[str, Array] = {}
        self._feedback = np.zeros(own.m)
        self._stale = False
        self.sizes = {
            other: size + len(own.C) + own.m + part.structures[other].m for other, size in self.stepper.sizes.items()
        }

    def acted(self) -> Array:
        """The input that acts under the actuator's last command."""
        return self.chain.acting(self._actuator.last)

    def aim(self, set_point: Mapping[str, float]) -> None:
        """A state that `set_point` does not name is held at the operating point."""
        held = zip(self._part.structure.states, self._part.point.tolist(), strict=False)
        self.follow(HeldReference(np.array([set_point.get(state, value) for state, value in held])))

    def follow(self, source: ReferenceSource) -> None:
        """Take the reference from this source, from the next `measure` on."""
        self._source, self._source_sample = source, 0
        self._retarget()

    def _retarget(self) -> None:
        own = self._part.structure
        self._target = own.C @ (self._source.ahead(self._source_sample, 1)[0] - self._part.point[: own.n])
        self._take_the_short_way()
        if self._reference or self._target.any():
            self._planning().aim(self._target)

    def _take_the_short_way(self) -> None:
        if len(rows := self._turning):
            self._target[rows] = nearest_turn(self._target[rows], (self._newest - self._y0)[rows])

    def switch_on(self, y: Array, exogenous: Array, past_y: Array, past_u: Array) -> None:
        """Start from where the plant is: the reference at `y`, and the filters from the samples before, a row each."""
        reference, own = self._planning(), self._part.structure
        self._newest = y
        self._take_the_short_way()
        start = np.where(self._moves.tracked, y - self._y0, self._target)
        reference.settle_at(np.concatenate([start, np.nan_to_num(self._exogenous(exogenous))]))
        reference.aim(self._target)
        self.y_offset = self._y0 + reference.plan[0, self._moves.y[own.name]]
        self.u_offset = self._u0 + reference.plan[0, self._moves.u[own.name]]
        self.stepper.warm(past_y - self.y_offset, self.chain.acting(past_u) - self.u_offset)
        self._stale = True

    def measure(self, y: Array, exogenous: Array) -> None:
        """Begin a sample: update the reference, and give Theta the deviation from it."""
        self._newest = y
        if 0 < self._source_sample <= self._source.last_change:
            self._retarget()
        self._source_sample += 1
        if self._fed or self._stale or (self._reference and not self._reference.at_rest):
            self._follow_plan(exogenous)
        self.y = y - self.y_offset
        self.stepper.measure(self.y)

    def messages(self, *appendix: Array) -> dict[str, Array]:
        """By neighbour. An `appendix` is joined to each, and the receiver must take it off."""
        last = self.acted()
        return {
            other: np.concatenate((sent, self._asking[other], last, *appendix))
            for other, sent in self.stepper.messages().items()
        }

    def receive(self, other: str, message: Array) -> None:
        size, asked = self.stepper.sizes[other], self._asked[other]
        self.stepper.receive(other, message[:size])
        self._commands[other] = message[size + len(asked) :]
        # Switch-on took the first sample's offsets, so the neighbours' plans count from the second.
        if self.samples and (news := message[size : size + len(asked)]).tolist() != asked.tolist():
            outputs = len(self._y0)
            self.u_offset = self.u_offset + (news - asked)[outputs:]
            self._asked[other], self._stale = news.copy(), True

    def command(self) -> Array:
        """With the messages that have arrived."""
        self.wanted = self.stepper.output()
        return self.chain.command(self.u_offset + self.wanted)

    def settle(self) -> None:
        """After the command is out: the filters take the input that was applied, and no integrator winds up."""
        chain = self.chain
        if self._reference:
            self._feedback = chain.aimed - self.u_offset
        applied = self.acted() - self.u_offset if chain.reasons else None
        self.stepper.advance(applied, chain.shortfall if self._actuator.saturated else None)
        self.samples += 1

    def shadow(self, applied: Array) -> None:
        """End a sample in which another controller gave this input."""
        self._feedback = self.chain.acting(applied) - self.u_offset
        self.stepper.shadow(self._feedback)
        self.samples += 1

    def take_over(self) -> Array:
        """After `shadow`: the next command is this regulator's first. Return xi."""
        self.samples = 0
        return self.stepper.state.copy()

    def _planning(self) -> ShapedReference:
        if self._reference is None:
            self._moves, members = planned_moves(self._network, self._part), self._part.structures
            limits = [_acting_limits(self._network, self._part, name) for name in members]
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
                reference.govern(self._besides_plan(offsets[outputs:]), self.chain.shortfall)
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


class NetworkRegulator:
    """The regulators of these subsystems in one process, each with its actuator at the operating point."""

    def __init__(self, network: Network, controller: NetworkController, names: Iterable[str], fade: int) -> None:
        self._exchanges = controller.claim.exchanges
        self.actuators = {name: Actuator(network.subsystems[name]) for name in names}
        self.regulators: dict[str, Regulator] = {}
        for name, actuator in self.actuators.items():
            part = controller.with_nearby(name)
            low, high, _ = network.subsystems[name].input_limits
            maps = part.premise.maps.get(name, {})
            point = zip(part.structure.inputs, part.point[part.structure.n :].tolist(), strict=True)
            stated = network.subsystems[name].keys.operating_point
            rest = [stated.get(one, maps[one].command_for(value)) if one in maps else value for one, value in point]
            actuator.last = np.clip(rest, low, high)
            self.regulators[name] = Regulator(network, part, actuator, fade)

    def commands(self, samples: Mapping[str, tuple[Array, Array]]) -> dict[str, Array]:
        """One sample, from each subsystem's y and exogenous signals. Any other subsystem sends nothing."""
        for name, (y, exogenous) in samples.items():
            self.regulators[name].measure(y, exogenous)
        exchange_messages(self.regulators, self._exchanges)
        commands = {}
        for name, regulator in self.regulators.items():
            commands[name] = regulator.command()
            regulator.settle()
        return commands

"""What Theta's y and u are deviations from: the operating point, the subsystem's plan, and its neighbours' plans."""

import math
from collections.abc import Callable, Mapping

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._controller.local import LocalController
from dhinf_ros._controller.runtime.reference.governor import LastInputs, ShapedReference
from dhinf_ros._controller.runtime.reference.moves import Moves, moves_of
from dhinf_ros._controller.runtime.reference.pace import Pace
from dhinf_ros._controller.runtime.reference.sources import Held, ReferenceSource
from dhinf_ros._controller.runtime.scales import (
    acting_limits,
    input_ranges,
    response_samples,
    response_time,
    resting_input,
)
from dhinf_ros._network.angles import nearest_turn
from dhinf_ros._network.model import Network

Requests = dict[str, Array]
"""By neighbour: what one subsystem's plan adds to another's next y and present u."""


def planned_moves(network: Network, part: LocalController) -> Moves:
    """Planned once, as it takes a while."""
    seconds = response_time(network, part)
    fed = [part.exogenous.index(name) for name in network.subsystems[part.structure.name].keys.feedforward]
    low, high, rate = (side[: part.structure.m] for side in acting_limits(network, part))
    # A move that is quick beside a rate limit could only be released in crumbs.
    slews = (high - low)[np.isfinite(high - low)] / rate[np.isfinite(high - low)]
    fewest = float(slews.max(initial=0)) / 2
    ranges = input_ranges(network, part)
    plans, key = part.nearby.plans if part.nearby else {}, (seconds, fewest, *ranges.tolist(), *fed)
    if key not in plans:
        plans[key] = moves_of(part, seconds, fewest, fed, ranges)
    return plans[key].travelling() if network.subsystems[part.structure.name].vehicle else plans[key]


class Planner:
    """Call `advance` in each sample, and then `hear` for each neighbour.

    Attributes:
        y_offset: The present sample's reference, and `u_offset` the input that goes with it, in absolute values.
        asking: This plan's requests to the neighbours.
        stirred: Whether any plan has changed the offsets in this sample.
        paused: Whether the plans wait in this sample, so that its command can equal the one before.
        is_steadfast: Whether the reference goes on while the plant cannot keep up.
        source: That of the reference, and `clock` its sample in the next `advance`.
    """

    def __init__(self, network: Network, part: LocalController) -> None:
        own, subsystem = part.structure, network.subsystems[part.structure.name]
        keys = subsystem.keys
        self._network, self._part = network, part
        self._y0 = own.C @ part.point[: own.n]
        self._base = np.concatenate([self._y0, part.point[own.n :]])
        self.y_offset, self.u_offset = np.split(self._base, [len(own.C)])
        self.asking = {other: np.zeros(len(them.C) + them.m) for other, them in list(part.structures.items())[1:]}
        self.stirred = False
        self.paused = True
        self._asked = {other: np.zeros(len(self._base)) for other in own.neighbors}
        self._shifts: Mapping[str, Array] = {}
        self._stale = False
        self._target = np.zeros(len(own.C))
        self.source: ReferenceSource = Held(part.point[: own.n])
        self.clock = 0.0
        self._pace = Pace(response_samples(network, part), len(own.C))
        self._moving_until = -math.inf
        self._reference: ShapedReference | None = None
        bands, limits = subsystem.bands, subsystem.limits(own.states)
        self._range = np.maximum(bands[0], limits[0]), np.minimum(bands[1], limits[1])
        # Others steer by the error of a leader or a vehicle, so its reference must not wait for its plant.
        leads = any(member.leader and member.leader.name == own.name for member in part.structures.values())
        self.is_steadfast = bool(leads or own.leader or subsystem.vehicle)
        self._fed = [keys.exogenous.index(name) for name in keys.feedforward]
        # An angle with limits may have to take the long way.
        free = [own.states.index(angle) for angle in network.subsystems[own.name].free_angles]
        self._turning = np.flatnonzero((own.C[:, None] == np.eye(own.n)[free]).all(axis=2).any(axis=1))
        self._newest = self._y0

    def follow(self, source: ReferenceSource) -> None:
        """Take the reference from this source, from the next `advance` on."""
        self.source, self.clock = source, 0.0
        self._pace.behind = 0.0
        self._moving_until = source.last_change
        if source.last_change > 0:
            self._planning().move_by(self._moves.unswayed)
            self._moving_until += 1 - self._moves.preview.samples[0]
        elif self._reference:
            self._reference.move_by(self._moves.steps)
        self._retarget()

    @property
    def is_moving(self) -> bool:
        """Whether the plan has yet to reach its reference."""
        return self.clock <= self._moving_until or bool(self._reference and not self._reference.has_arrived)

    def braking(self) -> Array:
        """How far each output will go after the next sample if its move ends as soon as it can, as (outputs,)."""
        if self._reference is None:
            return np.zeros(len(self._y0))
        following = self._reference.plan[1, : len(self._y0)]
        return np.asarray(self._moves.tracked * (self._reference.stopping_point() - following))

    def relocate(self, y: Array) -> None:
        """Put the plan of the next sample at the outputs `y` at once, with no move. Give it a new source then."""
        change = y - self.next_reference()
        self._planning().relocate(self._moves.tracked * change)
        self._stale = True

    def next_reference(self) -> Array:
        """The `y_offset` of the next sample, as planned so far."""
        now, following = self._planning().plan[:2, : len(self._y0)]
        return np.asarray(self.y_offset + following - now)

    def heed_leader(self, errors: Array | None) -> None:
        """Call it once a sample, with the leader's errors in the outputs that follow, or None if it was not heard."""
        if self._pace.note(errors):
            self._retarget()

    def shift(self, shifts: Mapping[str, Array]) -> None:
        """From the next sample on, add these to the members' references, as a band needs."""
        self._shifts, self._stale = shifts, True

    def settle_at(self, y: Array, exogenous: Array, asked: Requests | None = None) -> Requests:
        """Start as if the plant had been taken to `y` long ago. The neighbours' own calls return what they `asked`."""
        reference = self._planning()
        self._newest = y
        self._take_the_short_way()
        start = np.where(self._moves.tracked, y - self._y0, self._target)
        reference.settle_at(np.concatenate([start, np.nan_to_num(self._exogenous(exogenous))]))
        reference.aim(self._target)
        self._asked |= asked or {}
        self._base = np.concatenate([self._y0, resting_input(self._part)])
        self._take_offsets()
        return self.asking

    def rest_on(self, y: Array, u: Array) -> None:
        """After `settle_at`: the plant rests at `y` under `u`, whatever the model says. The rest is a load."""
        self._base = self._base + np.concatenate([self._moves.free * (y - self.y_offset), u - self.u_offset])
        self._take_offsets()

    def advance(self, y: Array, exogenous: Array, inputs: Callable[[], LastInputs]) -> None:
        """Begin a sample. `inputs` is only called while a move goes on."""
        self._newest = y
        if self.clock <= self._moving_until:
            self._retarget()
        self.clock += self._pace.speed
        self.stirred = bool(self._fed or self._stale or (self._reference and not self._reference.at_rest))
        if not self.stirred:
            return
        if (self._reference or self._fed) and not self.paused:
            reference = self._planning()
            reference.advance()
            reference.feed(self._exogenous(exogenous))
            if self.is_steadfast:
                planned = self._rest_of_inputs() + reference.before
                reference.govern(LastInputs(planned, np.zeros(len(planned)), np.zeros(len(planned), dtype=bool)))
            else:
                reference.govern(inputs())
        self._take_offsets()

    def hear(self, other: str, request: Array) -> None:
        """Take a neighbour's request of this sample."""
        asked = self._asked[other]
        if not self.paused and request.tolist() != asked.tolist():
            self.u_offset = self.u_offset + (request - asked)[len(self._y0) :]
            self._asked[other] = request.copy()
            self._stale = self.stirred = True

    def _retarget(self) -> None:
        own = self._part.structure
        if self._moving_until > 0:
            samples, weights = self._moves.preview
            ahead = self.source.at(self.clock + self._pace.speed * samples).clip(*self._range)
            wanted = np.sum(weights * own.measure(ahead), axis=0)
        else:
            wanted = own.measure(self.source.at(np.array([self.clock]))[0].clip(*self._range))
        self._target = wanted - self._y0 + self._pace.held_back
        self._take_the_short_way()
        if self._reference or self._target.any():
            self._planning().aim(self._target)

    def _rest_of_inputs(self) -> Array:
        """The members' inputs at rest, with the neighbours' requests in the subsystem's own."""
        own, *neighbors = self._part.structures.values()
        stated = [self._network.subsystems[other.name].stated_point(other.inputs) for other in neighbors]
        return np.concatenate([(self._base + sum(self._asked.values()))[len(own.C) :], *stated])

    def _take_the_short_way(self) -> None:
        if len(rows := self._turning):
            self._target[rows] = nearest_turn(self._target[rows], (self._newest - self._y0)[rows])

    def _planning(self) -> ShapedReference:
        if self._reference is None:
            self._moves = planned_moves(self._network, self._part)
            self._reference = ShapedReference(self._moves, *acting_limits(self._network, self._part))
        return self._reference

    def _exogenous(self, values: Array) -> Array:
        """The signals that are fed forward, as deviations from their means in the log."""
        part, keys = self._part, self._network.subsystems[self._part.structure.name].keys
        if not self._fed or part.noise_test is None:
            return np.zeros(len(self._fed))
        places = [part.regressor.size + part.exogenous.index(name) for name in keys.feedforward]
        return values[self._fed] - part.noise_test.origin[places]

    def _take_offsets(self) -> None:
        name = self._part.structure.name
        added = {member: np.zeros(len(one.C) + one.m) for member, one in self._part.structures.items()}
        if self._reference:
            now, following = self._reference.plan[:2]
            for member, entries in added.items():
                outputs = (now if member == name else following)[self._moves.y[member]]
                entries += np.concatenate((outputs, now[self._moves.u[member]]))
        for member, shift in self._shifts.items():
            added[member][: len(shift)] += shift
        offsets = self._base + added.pop(name) + sum(self._asked.values())
        self.y_offset, self.u_offset = offsets[: len(self._y0)], offsets[len(self._y0) :]
        self.asking, self._stale = added, False

"""What Theta's y and u are deviations from: the operating point, the subsystem's plan, and its neighbours' plans."""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._controller.compiled.regime import ActiveModel
from dhinf_ros._controller.runtime.reference.governor import LastInputs, ShapedReference
from dhinf_ros._controller.runtime.reference.sources import Held, ReferenceSource
from dhinf_ros._network.angles import nearest_turn

Feedforward = dict[str, Array]
"""By neighbour: what one subsystem's plan adds to another's next y and present u."""


class Adjustments(NamedTuple):
    """How a plan is to depart from its source. A part that has not changed is the same object as before.

    Attributes:
        speed: The source's samples in each of the loop's.
        held_back: Is added to the source's outputs, as (outputs,), and shaped like them.
        shifts: Are added to each member's reference at once, by name.
    """

    speed: float
    held_back: Array
    shifts: Mapping[str, Array]


class Planner:
    """Call `advance` in each sample, and then `hear` for each neighbour.

    Attributes:
        y_offset: The present sample's reference, and `u_offset` the input that goes with it, in absolute values.
        feedforward: This plan's, to the neighbours.
        has_changed: Whether any plan has changed the offsets in this sample.
        is_paused: Whether the plans wait in this sample, so that its command can equal the one before.
        keeps_time: Whether the reference goes on while the plant cannot keep up.
        source: That of the reference, and `clock` its sample in the next `advance`.
    """

    def __init__(self, model: ActiveModel) -> None:
        self._model = model
        self._regime = regime = model.now
        own, subsystem = regime.structure, regime.subsystem
        self._outputs = len(own.C)
        self._base = np.concatenate([regime.point.y, regime.point.u])
        self.y_offset, self.u_offset = np.split(self._base, [self._outputs])
        self.feedforward = {name: np.zeros(len(one.C) + one.m) for name, one in list(regime.members.items())[1:]}
        self._heard = {other: np.zeros(len(self._base)) for other in own.neighbors}
        self._adjustments = Adjustments(1.0, np.zeros(self._outputs), {})
        self.has_changed = self._is_stale = False
        self.is_paused = True
        self.source: ReferenceSource = Held(regime.point.x)
        self.clock = 0.0
        self._moving_until = -math.inf
        self._target = np.zeros(self._outputs)
        self._newest = regime.point.y
        self._reference: ShapedReference | None = None

        bands, limits = subsystem.bands, subsystem.limits(own.states)
        self._range = np.maximum(bands[0], limits[0]), np.minimum(bands[1], limits[1])
        self.keeps_time = regime.keeps_time
        self._fed = [subsystem.keys.exogenous.index(name) for name in subsystem.keys.feedforward]
        # An angle with limits may have to take the long way.
        free = [own.states.index(angle) for angle in subsystem.free_angles]
        self._turning = np.flatnonzero((own.C[:, None] == np.eye(own.n)[free]).all(axis=2).any(axis=1))

    @property
    def is_moving(self) -> bool:
        """Whether the plan has yet to reach its reference."""
        return self.clock <= self._moving_until or bool(self._reference and not self._reference.has_arrived)

    def follow(self, source: ReferenceSource) -> None:
        """Take the reference from this source, from the next `advance` on."""
        self.source = source
        self.clock = 0.0
        self._moving_until = source.last_change
        if source.last_change > 0:
            self._moving_until += 1 - self._regime.moves.preview.samples[0]
        if source.last_change > 0 or self._reference:
            self._choose_moves()
        self._retarget()

    def skip(self, samples: int) -> None:
        """So many samples were not taken. The source keeps to the clock through them."""
        self.clock += samples

    def braking(self) -> Array:
        """How far each output will go after the next sample if its move ends as soon as it can, as (outputs,)."""
        if self._reference is None:
            return np.zeros(self._outputs)
        following = self._reference.plan[1, : self._outputs]
        return np.asarray(self._regime.moves.tracked * (self._reference.stopping_point() - following))

    def next_reference(self) -> Array:
        """The `y_offset` of the next sample, as planned so far."""
        now, following = self._planning().plan[:2, : self._outputs]
        return np.asarray(self.y_offset + following - now)

    def relocate(self, y: Array) -> None:
        """Put the plan of the next sample at the outputs `y` at once, with no move. Give it a new source then."""
        change = y - self.next_reference()
        self._planning().relocate(self._regime.moves.tracked * change)
        self._is_stale = True

    def settle_at(self, y: Array, exogenous: Array, heard: Feedforward | None = None) -> Feedforward:
        """Start as if the plant had been taken to `y` long ago. What the neighbours' own calls return is `heard`."""
        regime, reference = self._regime, self._planning()
        self._newest = y
        self._take_the_short_way()
        start = np.where(regime.moves.tracked, y - regime.point.y, self._target)
        reference.settle_at(np.concatenate([start, np.nan_to_num(self._exogenous(exogenous))]))
        reference.aim(self._target)
        self._heard |= heard or {}
        self._base = np.concatenate([regime.point.y, regime.resting_input])
        self._take_offsets()
        return self.feedforward

    def rest_on(self, y: Array, u: Array) -> None:
        """After `settle_at`: the plant rests at `y` under `u`, whatever the model says. The rest is a load."""
        self._base = self._base + np.concatenate([self._regime.moves.free * (y - self.y_offset), u - self.u_offset])
        self._take_offsets()

    def advance(self, y: Array, exogenous: Array, inputs: Callable[[], LastInputs], adjustments: Adjustments) -> None:
        """Begin a sample with these readings. `inputs` is only called while a move goes on."""
        if self._regime is not self._model.now:
            self._replan(exogenous)
        before, self._adjustments = self._adjustments, adjustments
        self._newest = y
        if self.clock <= self._moving_until or adjustments.held_back is not before.held_back:
            self._retarget()
        self.clock += adjustments.speed
        self._is_stale |= bool(adjustments.shifts) and adjustments.shifts is not before.shifts
        self.has_changed = bool(self._fed or self._is_stale or (self._reference and not self._reference.at_rest))
        if not self.has_changed:
            return
        if (self._reference or self._fed) and not self.is_paused:
            reference = self._planning()
            reference.advance()
            reference.feed(self._exogenous(exogenous))
            reference.govern(self._planned_inputs(reference) if self.keeps_time else inputs())
        self._take_offsets()

    def hear(self, other: str, feedforward: Array) -> None:
        """Take a neighbour's feedforward of this sample."""
        before = self._heard[other]
        if not self.is_paused and feedforward.tolist() != before.tolist():
            self.u_offset = self.u_offset + (feedforward - before)[self._outputs :]
            self._heard[other] = feedforward.copy()
            self._is_stale = self.has_changed = True

    def _replan(self, exogenous: Array) -> None:
        """Another regime holds now. Its plan starts from the present offsets."""
        y, u = self.y_offset, self.u_offset
        self._regime = self._model.now
        self._reference = None
        self._choose_moves()
        self._retarget()
        self.settle_at(y, exogenous)
        self.rest_on(y, u)

    def _choose_moves(self) -> None:
        moves = self._regime.moves
        self._planning().move_by(moves.unswayed if self.source.last_change > 0 else moves.steps)

    def _retarget(self) -> None:
        regime = self._regime
        if self._moving_until > 0:
            samples, weights = regime.moves.preview
            ahead = self.source.at(self.clock + self._adjustments.speed * samples).clip(*self._range)
            wanted = np.sum(weights * regime.structure.measure(ahead), axis=0)
        else:
            wanted = regime.structure.measure(self.source.at(np.array([self.clock]))[0].clip(*self._range))
        self._target = wanted - regime.point.y + self._adjustments.held_back
        self._take_the_short_way()
        if self._reference or self._target.any():
            self._planning().aim(self._target)

    def _planned_inputs(self, reference: ShapedReference) -> LastInputs:
        """The members' inputs as the plans alone would have them, with no limit reached."""
        own = (self._base + sum(self._heard.values()))[self._outputs :]
        planned = np.concatenate([own, self._regime.stated_inputs[len(own) :]]) + reference.before
        return LastInputs(planned, np.zeros(len(planned)), np.zeros(len(planned), dtype=bool))

    def _take_the_short_way(self) -> None:
        if len(rows := self._turning):
            self._target[rows] = nearest_turn(self._target[rows], (self._newest - self._regime.point.y)[rows])

    def _planning(self) -> ShapedReference:
        if self._reference is None:
            self._reference = ShapedReference(self._regime.moves, self._regime.scales)
        return self._reference

    def _exogenous(self, values: Array) -> Array:
        """The signals that are fed forward, as deviations from their means in the log."""
        means = self._regime.fed_means
        return np.zeros(len(self._fed)) if means is None else values[self._fed] - means

    def _take_offsets(self) -> None:
        regime = self._regime
        name = regime.structure.name
        added = {member: np.zeros(len(one.C) + one.m) for member, one in regime.members.items()}
        if self._reference:
            now, following = self._reference.plan[:2]
            for member, entries in added.items():
                outputs = (now if member == name else following)[regime.moves.y[member]]
                entries += np.concatenate((outputs, now[regime.moves.u[member]]))
        for member, shift in self._adjustments.shifts.items():
            added[member][: len(shift)] += shift
        offsets = self._base + added.pop(name) + sum(self._heard.values())
        self.y_offset = offsets[: self._outputs]
        self.u_offset = offsets[self._outputs :]
        self.feedforward = added
        self._is_stale = False

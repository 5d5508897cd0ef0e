"""The plan for a subsystem's own and its neighbours' signals that shapes a change of its reference."""

from typing import NamedTuple

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._controller.compiled.moves import Moves
from dhinf_ros._controller.compiled.scales import Scales

_REBOUND = 0.1  # of a move's peak; a smaller swing the other way is left to the feedback, as from an input at its limit
_NEARLY_THERE = 0.3  # of a step; what a move does after that hardly shows in how far it overshoots
_PATIENCE = 2  # moves' lengths, after which a change is complete if only the model says that a limit forbids it


class LastInputs(NamedTuple):
    """The members' inputs in the sample before.

    Attributes:
        aimed: Their values before any limit, with the plan's share in them.
        shortfall: What a limit cut off each.
        awaited: Marks those whose limits hold a change up for as long as they bind.
    """

    aimed: Array
    shortfall: Array
    awaited: Array


class ShapedReference:
    """Adds up moves. `plan[0]` holds this sample's offsets of y and u, and `plan[1]` the next one's.

    A change of the set point is released in as large shares as the limits allow over the whole plan (a reference
    governor). The limits are those of the `scales`.
    `before` is what the plan added to those inputs in the sample before.
    """

    def __init__(self, moves: Moves, scales: Scales) -> None:
        self.move_by(moves.steps)
        self._inputs = slice(self._steps.shape[1] - len(scales.low), None)
        self._outputs = len(moves.tracked)
        self._scales = scales
        self.plan = np.zeros(self._steps.shape[:2])
        self._pending = np.zeros(self._outputs)
        self._released = np.zeros(self._steps.shape[2])
        self.before = np.zeros(len(scales.low))
        self._left = self._moving = self._travelling = 0

    @property
    def at_rest(self) -> bool:
        return not (self._left or self._moving)

    @property
    def has_arrived(self) -> bool:
        """Whether the plan is at its target, though it may still answer exogenous signals."""
        return not (self._left or self._travelling)

    def settle_at(self, channels: Array) -> None:
        """As if the channels had been at these values for ever."""
        self._released = channels.copy()
        self.plan[:] = self._steps[-1] @ channels
        self.before = self.plan[0, self._inputs].copy()

    def relocate(self, change: Array) -> None:
        """As if each output's target had always been larger by `change` (outputs,)."""
        shift = self._steps[-1, :, : self._outputs] @ change
        self.plan += shift
        self.before = self.before + shift[self._inputs]
        self._released[: self._outputs] += change

    def move_by(self, steps: Array) -> None:
        """Use these for what is released from now on. They must have the shape and the end of the moves' own."""
        self._steps = steps if len(steps) > 1 else np.repeat(steps, 2, axis=0)

    def aim(self, target: Array) -> None:
        """`target` is the measured outputs' deviation from the operating point."""
        self._pending = target - self._released[: self._outputs]
        self._left = _PATIENCE * len(self.plan) * bool(self._pending.any())

    def stopping_point(self) -> Array:
        """For each output, the nearest target at which the plan can end without turning back, as (outputs,)."""
        own = np.arange(self._outputs)
        planned, released = self.plan[1:, own], self._released[own]
        still_to_come = 1 - self._steps[1:, own, own]
        # With the target T the plan becomes planned + steps (T - released), which must not pass T.
        ends = released + (planned - released) / np.where(still_to_come > _NEARLY_THERE, still_to_come, np.nan)
        direction = np.sign(released - planned[0])
        furthest = np.fmax.reduce(direction * (ends - planned[0]), initial=0)
        return np.asarray(planned[0] + direction * np.minimum(furthest, np.abs(released - planned[0])))

    def feed(self, exogenous: Array) -> None:
        """Answer the exogenous signals' change at once. An unknown value is taken as unchanged."""
        change = np.nan_to_num(exogenous - self._released[self._outputs :], posinf=0, neginf=0)
        if change.any():
            self._release(np.concatenate([np.zeros(self._outputs), change]))

    def govern(self, last: LastInputs) -> None:
        """Release what fits."""
        if not self._left:
            return
        move = self._steps[:, self._inputs, : self._outputs] @ self._pending
        planned = self.plan[:, self._inputs]
        changes = np.diff(planned, axis=0, prepend=self.before[None])
        shares = np.minimum(
            _fitting(planned + last.aimed - self.before, move, self._scales.low, self._scales.high),
            _fitting(changes, np.diff(move, axis=0, prepend=0), -self._scales.rate, self._scales.rate),
        )
        share = float(shares.min(initial=1.0))
        # The model may be wrong about a limit, but an actuator is not, and a reference beyond its reach would wind up.
        direction = move.sum(axis=0) * last.awaited
        if not (last.shortfall * direction > 0).any():
            # This sample's room is known too. To pass it would make the command swing on and off its limit.
            room = float(shares[0, move[0] * direction > 0].min(initial=1.0))
            due = 1 / self._left
            share = max(share, min(due, room))
            self._left -= due <= room
        self._release(np.concatenate([share * self._pending, np.zeros(len(self._released) - self._outputs)]))
        self._pending = (1 - share) * self._pending
        self._travelling = self._moving
        if share == 1:
            self._left = 0

    def advance(self) -> None:
        self.before = self.plan[0, self._inputs].copy()
        self._travelling = max(self._travelling - 1, 0)
        if self._moving:
            self._moving -= 1
            self.plan[:-1] = self.plan[1:]

    def _release(self, change: Array) -> None:
        self.plan += self._steps @ change
        self._released += change
        self._moving = len(self.plan) + 1


def _fitting(base: Array, move: Array, low: Array, high: Array) -> Array:
    """For each sample and input, the largest share of `move`, up to 1, that takes `base` no further beyond a limit."""
    room = np.maximum(np.where(move > 0, high - base, base - low), 0)
    size = np.abs(move)
    peak = np.take_along_axis(move, size.argmax(axis=0)[None], axis=0)
    tight = (size > room) & (size > np.where(move * peak > 0, 1e-3, _REBOUND) * np.abs(peak))
    return np.divide(room, size, out=np.ones_like(size), where=tight)

"""What a subsystem has been asked to do, and how much of that outlives a stop."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._controller.compiled.regime import Regime
from dhinf_ros._controller.runtime.reference.guide import Guide
from dhinf_ros._network.course import Course, checked_way, is_trajectory
from dhinf_ros._network.forecast import Forecast
from dhinf_ros._network.model import Subsystem
from dhinf_ros._network.vehicles.paths import Path

Move = Mapping[str, float] | Course | Path | Forecast | None
"""Set points by output, a trajectory, a vehicle's path, a forecast, or None to hold."""


def checked_move(subsystem: Subsystem, table: Mapping[str, Any]) -> Move:
    """From set points by output, or from lists of times and of outputs. Raises `BadInput` for an unfit one."""
    if is_trajectory(table):
        return checked_way(subsystem, table)
    subsystem.check_set_point(table)
    return dict(table)


class Goal:
    """It outlives the guides that it is given to.

    Attributes:
        stated: The set points that someone gave, or where a trajectory has got to. Any other state is held at the
            controller's operating point, unless it is transient.
        course: The trajectory, if there is one, whose time 0 is at the sample `start`.
        transient: The states whose goal ends with a stop. Control then starts where they are.
    """

    def __init__(self, subsystem: Subsystem) -> None:
        self._subsystem = subsystem
        self._states = subsystem.sensed.structure.states
        self.stated = dict(subsystem.sensed.keys.set_point)
        self.course: Course | Path | None = None
        self.start = 0.0
        self.transient = set(self._states if subsystem.vehicle else subsystem.unaimed_positions)
        self._is_braking = self._is_new = False
        self._forecasts: dict[str, tuple[Forecast, float]] = {}

    def change(self, move: Move, start: float) -> None:
        """Take a checked move. The time 0 of a trajectory or a forecast is at the sample `start`."""
        if isinstance(move, Forecast):
            for name, values in move.columns.items():
                self._forecasts[name] = Forecast(move.times, {name: values}), start
            return
        self.course = move if isinstance(move, Course | Path) else None
        if move is None:
            self._is_braking = True
        elif isinstance(move, Path):
            self.start, self._is_new = start, True
        elif isinstance(move, Course):
            self.start = start
            self.transient.update(np.compress(np.isfinite(move.values[0]), self._states).tolist())
        else:
            self.stated |= move
            self.transient.difference_update(() if self._subsystem.vehicle else move)

    def direct(self, guide: Guide, move: Move, following: int) -> None:
        """Give the newest move to a guide whose next sample is `following`."""
        if move is None:
            guide.hold()
        elif isinstance(move, Course | Path):
            guide.follow(move, following - self.start)
        elif isinstance(move, Forecast):
            self._foresee(guide, following)
        else:
            guide.aim(move)

    def _foresee(self, guide: Guide, following: int) -> None:
        for forecast, start in self._forecasts.values():
            guide.foresee(forecast, following - start)

    def resume(self, guide: Guide, following: int, x: Array | None = None) -> None:
        """Give the whole goal to a guide. Transient states with no goal stay at the states `x`, if those are given."""
        if x is not None and not self._subsystem.vehicle:  # a vehicle's guide starts where it is anyway
            staying = self.transient.intersection(self._subsystem.controlled)
            places = {state: value for state, value in zip(self._states, x.tolist(), strict=True) if state in staying}
            self.stated = places | self.stated
        self._foresee(guide, following)
        guide.aim(self.stated)
        if self.course:
            self.direct(guide, self.course, following)

    def note(self, guide: Guide) -> bool:
        """After a sample: keep up with a guide that chooses the reference. Return whether a hold has just chosen it."""
        has_braked, self._is_braking = self._is_braking, False
        if guide.is_led:
            self.course, self.stated = None, {}
        elif self.course or has_braked:
            self.stated = guide.present()
        if isinstance(self.course, Path) and not self._is_new:
            self._note_way(self.course, guide)
        self._is_new = False
        return has_braked

    def _note_way(self, path: Path, guide: Guide) -> None:
        """So that a later guide drives only the rest."""
        self.course = path._replace(driven=guide.driven) if guide.driven < math.inf else None
        if self.course is None:
            ends = zip(self._states, path.goal.tolist(), strict=True)
            self.stated |= {state: value for state, value in ends if not math.isnan(value)}

    def expire(self) -> None:
        """Control has stopped."""
        self.course = None
        self.stated = self.lasting()

    def lasting(self) -> dict[str, float]:
        """The set points that outlive a stop."""
        return {state: value for state, value in self.stated.items() if state not in self.transient}

    def in_force(self, regime: Regime | None) -> dict[str, float]:
        """By measured state. With no controller only stated values appear."""
        points = zip(self._states, regime.point.x.tolist() if regime else (), strict=False)
        values = {state: value for state, value in points if state not in self.transient} | self.stated
        return {state: values[state] for state in self._subsystem.sensed.structure.measured_states if state in values}

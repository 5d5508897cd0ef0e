"""What a node's outputs are to do: a set point, or a trajectory."""

from collections.abc import Mapping
from typing import Any

from dhinf_ros._network.course import TIME, Course, checked_course
from dhinf_ros._network.model import Subsystem
from dhinf_ros._protocol.design import NodeDesign

Wish = Mapping[str, Any]
"""Set points by output, or a trajectory: its times, and some outputs' values at them."""


def is_trajectory(wish: Wish) -> bool:
    return isinstance(wish.get(TIME), list)


class SetPoint:
    """`stated` holds the values that someone gave. Any other state is held at the controller's operating point.

    On a `course` they are where that has got to. It began at the sample `start`, or with None begins with control.
    `planned` are a simulation's changes, each after so many samples of control.
    """

    def __init__(self, subsystem: Subsystem) -> None:
        self._subsystem = subsystem
        self.stated = dict(subsystem.sensed.keys.set_point)
        self.course: Course | None = None
        self.start: float | None = None
        self.planned: list[tuple[int, dict[str, Any]]] = []

    def change(self, wish: Wish, start: float | None = None) -> None:
        """Raises `BadInput`, and changes nothing, unless every value is for a measured state and within its limits."""
        if is_trajectory(wish):
            self.course, self.start = checked_course(self._subsystem, wish), start
        elif wish:
            self._subsystem.check_set_point(wish)
            self.stated |= wish
            self.course = None

    def halt(self) -> None:
        """After a stop, a trajectory ends where it had got to."""
        self.course = None

    def in_force(self, design: NodeDesign | None) -> dict[str, float]:
        """By measured state. With no design, or for a vehicle, only stated values appear."""
        own = self._subsystem.sensed.structure
        has_point = design and not self._subsystem.vehicle
        values = dict(zip(own.states, design.part.point.tolist(), strict=False)) if design and has_point else {}
        values |= self.stated
        return {state: values[state] for state in own.measured_states if state in values}

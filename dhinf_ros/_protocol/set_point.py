"""A subsystem's set point: the network file's values, then the operator's."""

import math
from collections.abc import Mapping

from dhinf_ros._errors import BadInput, listing
from dhinf_ros._network.model import Subsystem
from dhinf_ros._protocol.design import Design


class SetPoint:
    """`stated` holds the values that someone gave. Any other state is held at the controller's operating point."""

    def __init__(self, subsystem: Subsystem) -> None:
        self._subsystem = subsystem
        self.stated = dict(subsystem.keys.set_point)

    def change(self, values: Mapping[str, float]) -> None:
        """Raises `BadInput`, and changes nothing, unless every value is for a measured state and within its limits."""
        measured = self._subsystem.structure.measured_states
        for state, value in values.items():
            if state not in measured:
                raise BadInput(f"set point: found '{state}', expected a measured state: {listing(measured)}")
            (low,), (high,) = self._subsystem.limits((state,))
            if not (math.isfinite(value) and low <= value <= high):
                raise BadInput(
                    f"set point: found {state} = {value:g}, expected a finite value within [{low:g}, {high:g}]"
                )
        self.stated |= values

    def in_force(self, design: Design | None) -> dict[str, float]:
        """By measured state. With no design the operating point is not known yet, so only stated values appear."""
        own = self._subsystem.structure
        values = dict(zip(own.states, design.part.point.tolist(), strict=False)) if design else {}
        values |= self.stated
        return {state: values[state] for state in own.measured_states if state in values}

"""A subsystem's set point: the network file's values, then the operator's."""

from collections.abc import Mapping

from dhinf_ros._network.model import Subsystem
from dhinf_ros._protocol.design import NodeDesign


class SetPoint:
    """`stated` holds the values that someone gave. Any other state is held at the controller's operating point.

    `planned` are a simulation's changes, each after so many samples of control.
    """

    def __init__(self, subsystem: Subsystem) -> None:
        self._subsystem = subsystem
        self.stated = dict(subsystem.keys.set_point)
        self.planned: list[tuple[int, dict[str, float]]] = []

    def change(self, values: Mapping[str, float]) -> None:
        """Raises `BadInput`, and changes nothing, unless every value is for a measured state and within its limits."""
        self._subsystem.check_set_point(values)
        self.stated |= values

    def in_force(self, design: NodeDesign | None) -> dict[str, float]:
        """By measured state. With no design the operating point is not known yet, so only stated values appear."""
        own = self._subsystem.structure
        values = dict(zip(own.states, design.part.point.tolist(), strict=False)) if design else {}
        values |= self.stated
        return {state: values[state] for state in own.measured_states if state in values}

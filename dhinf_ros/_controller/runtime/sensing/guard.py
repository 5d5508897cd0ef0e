"""Whether a sample is fit to act on."""

import math
from collections.abc import Mapping

from dhinf_ros._arrays import Array
from dhinf_ros._network.model import Subsystem


def baseline_signal(name: str) -> str:
    """The name under which the user's own controller's output for this input is sampled."""
    return f"baseline of {name}"


def applied_signal(name: str) -> str:
    """The name under which the value that really acted of this input is sampled."""
    return f"applied {name}"


class Guard:
    """An experiment needs every state, the baseline those it uses, and the controller those that are measured.

    A state with a limit is always needed.
    """

    def __init__(self, subsystem: Subsystem) -> None:
        own = subsystem.structure
        keys = subsystem.keys
        self._external = [baseline_signal(name) for name in (keys.baseline.topics if keys.baseline else ())]
        watched = subsystem.watched_states
        fed_back = subsystem.baseline_states
        rows = list(
            zip(range(own.n), own.states, *(side.tolist() for side in subsystem.limits(own.states)), strict=True)
        )
        self._holding = [row for row in rows if row[1] in watched | fed_back]
        self._needed = {"collecting": rows, "controlling": [row for row in rows if row[1] in watched]}

    def flaw(self, states: Array, phase: str, flaws: Mapping[str, str]) -> str:
        """What makes a sample's `states` unfit for this phase, or nothing. `flaws` says why a signal is unknown."""
        x = states.tolist()
        for index, state, low, high in self._needed.get(phase, self._holding):
            if not math.isfinite(x[index]):
                return f"the state {state} {flaws.get(state, 'is not finite')}"
            if not low <= x[index] <= high:
                return f"the state {state} is {x[index]:g}, outside its limits [{low:g}, {high:g}]"
        if phase != "controlling":
            for signal in self._external:
                if signal in flaws:
                    return f"the {signal} {flaws[signal]}"
        return ""

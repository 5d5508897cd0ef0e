"""Whether a sample is fit to act on."""

import math

from dhinf_ros._network.model import Subsystem
from dhinf_ros._protocol.control.sampling import Sample, baseline_signal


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

    def flaw(self, sample: Sample, phase: str) -> str:
        """What makes the sample unfit for this phase, or nothing."""
        x = sample.x.tolist()
        for index, state, low, high in self._needed.get(phase, self._holding):
            if not math.isfinite(x[index]):
                return f"the state {state} {sample.flaws.get(state, 'is not finite')}"
            if not low <= x[index] <= high:
                return f"the state {state} is {x[index]:g}, outside its limits [{low:g}, {high:g}]"
        if phase != "controlling":
            for signal in self._external:
                if signal in sample.flaws:
                    return f"the {signal} {sample.flaws[signal]}"
        return ""

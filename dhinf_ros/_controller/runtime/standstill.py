"""The safe input of a subsystem, of which some inputs may hold the position that they have."""

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._network.angles import nearest_turn
from dhinf_ros._network.model import Subsystem

_BEYOND_LIMITS = 0.1  # of an input's range; a joint may overshoot its command's limit, but not by more


class Standstill:
    """Follows the outputs that tell where the held inputs are. Call `note` with each sample's believed states."""

    def __init__(self, subsystem: Subsystem) -> None:
        own = subsystem.structure
        followers = {name: state for name, state in subsystem.held_inputs.items() if state}
        self._stated = subsystem.safe_input
        self._inputs = [own.inputs.index(name) for name in followers]
        self._states = [own.states.index(state) for state in followers.values()]
        self.holds_positions = bool(followers)
        self._is_angle = np.array([state in subsystem.keys.angles for state in followers.values()], dtype=bool)
        self._low, self._high = subsystem.limits(tuple(followers))
        self._earlier = self._newest = np.full(len(followers), np.nan)

    def note(self, x: Array) -> None:
        """Take the newest states (states,), with NaN for any that is not believed."""
        if self._inputs:
            self._earlier, self._newest = self._newest, x[self._states]

    def distrust(self) -> None:
        """A sensor has failed, so its last readings may be wrong too."""
        self._earlier = self._newest = np.full(len(self._inputs), np.nan)

    def command(self, last: Array) -> Array:
        """The safe input (inputs,) after the command `last`.

        A held input gets the median of its two newest readings and that command. For a joint on its way that is the
        newest reading, and no single wild one can decide it. With no reading the command stays.
        """
        command = np.where(np.isnan(self._stated), last, self._stated)
        if self._inputs:
            given = last[self._inputs]
            readings = np.array([self._earlier, self._newest])
            readings = np.where(self._is_angle, nearest_turn(readings, given), readings)
            room = _BEYOND_LIMITS * (self._high - self._low)
            is_possible = (readings >= self._low - room) & (readings <= self._high + room)
            position = np.median([*np.where(is_possible, readings, given), given], axis=0)
            command[self._inputs] = position.clip(self._low, self._high)
        return command

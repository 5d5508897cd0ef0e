"""A tour: an output that is named under `schedule` is taken through its band, and excited on the way.

No model holds over the whole range, so a tour needs only the direction of each input's effect. A *lane* lies around
each output's moving target. The steps are random within it, and turn back as soon as the output leaves it. Their
centre follows their mean, and their size follows how often they had to turn back.
"""

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._network.model import Network, Subsystem

SAMPLES = 2400
"""Of one round: up to the band's upper edge, down to its lower one, and back."""
AT_HOME = 150
"""The first samples, in which the directions are learned."""
_LANE = 0.035  # of the band, on either side of the target
_EDGE = 0.12  # of the band at each end, where no target lies
_OF_THE_REST = 0.3  # of the way to an edge that a lane may take, as the gain may leap there
_DWELL = 0.1  # of the way across, that is spent at each end
_CROWDED = 0.75  # of its room, that an output which is not toured may use
_RETREAT = 0.9  # of the way from the start, at which a tour then turns
_HOLDS_IN_A_MEAN = 2
_SHRINKING, _GROWTH = 0.85, 1.06  # after a step that left the lane, and after any other


def toured_outputs(network: Network, name: str) -> Array:
    """A mask (states,) of those that a subsystem tours. A user's own controller would hold them back."""
    own = network.subsystems[name]
    named = {signal for other in (name, *network.graph[name]) for signal in network.scheduling_signals(other)}
    is_named = np.array([(name, state) in named for state in own.structure.states])
    is_free = own.explores and not (own.keys.baseline and own.keys.baseline.topics)
    return np.asarray(is_named & np.isfinite(own.bands).all(axis=0) & is_free)


def tours(network: Network) -> bool:
    """Whether any subsystem does."""
    scheduling = {owner for name in network.names for owner, _ in network.scheduling_signals(name)}
    return any(toured_outputs(network, name).any() for name in scheduling)


def lanes(bands: Array, is_toured: Array, start: Array, sample: int) -> tuple[Array, Array]:
    """The middle and half the width (outputs,) of each lane at this `sample`.

    An output that is not toured keeps to the middle half of its band, and one without two edges has no lane.

    Args:
        bands: As (2, outputs).
        start: Where the outputs began.
    """
    is_bounded = np.isfinite(bands).all(axis=0)
    low, high = np.where(is_bounded, bands, [[0], [1]])
    first, way = low + _EDGE * (high - low), (1 - 2 * _EDGE) * (high - low)
    across = 1 + 2 * _DWELL
    gone = np.clip((start - first) / way, 0, 1) + _DWELL + 2 * across * max(sample - AT_HOME, 0) / (SAMPLES - AT_HOME)
    target = first + way * np.clip(across - np.abs(gone % (2 * across) - across) - _DWELL, 0, 1)
    half = np.minimum(_LANE * (high - low), _OF_THE_REST * np.minimum(target - low, high - target))
    half = np.where(is_toured, half, (high - low) / 4)
    return np.where(is_toured, target, (low + high) / 2), np.where(is_bounded, half, np.inf)


class Tour:
    """One subsystem's steering. Levels are in the units of its explorer.

    Args:
        readings: Those so far that are whole, as (samples, outputs).
        effects: Those of its inputs on its outputs, in the user's units, as (outputs, inputs).
        limits: Of the levels, as (2, inputs).
        holds: The longest of each input's steps, in samples.

    Attributes:
        sides: For each input, the sign of the step that leads back into the lanes, or 0 within them.
    """

    def __init__(
        self, subsystem: Subsystem, is_toured: Array, readings: Array, effects: Array, limits: Array, holds: Array
    ) -> None:
        self._bands = np.array(subsystem.bands)
        self._is_toured = is_toured
        self._start = readings[0]
        # About three deviations of the noise. In a narrower lane, the noise alone would turn every step back.
        self._least = 2 * np.median(np.abs(np.diff(readings, 2, axis=0)), axis=0)
        self._limits = limits
        self._following = 1 / (_HOLDS_IN_A_MEAN * holds)
        _, half = lanes(self._bands, is_toured, self._start, 0)
        blame = np.linalg.pinv(effects / half[:, None], rcond=0.05)
        self._blame = blame / (np.abs(blame).max(axis=1, keepdims=True) + 1e-300)
        self._reach = self._bands.copy()
        self._middle, self._used = self._start, _CROWDED
        self._centres = np.zeros(len(holds))
        self.sides = np.zeros(len(holds))

    def note(self, sample: int, x: Array, levels: Array) -> None:
        """Take a sample's readings, and the `levels` that acted before it."""
        middle, half = lanes(self._bands, self._is_toured, self._start, sample)
        self._middle = np.where(self._is_toured, middle.clip(*self._reach), middle)
        errors = self._blame @ np.nan_to_num((self._middle - x) / np.maximum(half, self._least))
        self.sides = np.sign(errors) * (np.abs(errors) > 1)
        self._centres += self._following * (levels - self._centres)

    def heed(self, used: float) -> None:
        """Go no further this way if other outputs, its own or a neighbour's, have `used` still more of their room."""
        if used > self._used:
            self._used = used
            turn = self._start + _RETREAT * (self._middle - self._start)
            is_beyond = np.array([turn < self._start, turn > self._start]) & self._is_toured
            self._reach = np.where(is_beyond, turn, self._reach)

    def level(self, place: int, step: float) -> float:
        """That of an input, for a `step` from its centre."""
        low, high = self._limits[:, place]
        size = min(abs(step), (high - low) / 2)
        return float(np.clip(self._centres[place], low + size, high - size) + np.sign(step) * size)


def resized(amplitude: float, has_left: bool) -> float:
    """After a step, which `has_left` its lane or has not."""
    return amplitude * (_SHRINKING if has_left else _GROWTH)

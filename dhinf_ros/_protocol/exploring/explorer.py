"""One subsystem's excitation: random steps, each cut to what the bands around it have room for.

Excitations are in units of half of each input's range.
"""

from typing import NamedTuple

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._network.model import Subsystem
from dhinf_ros._protocol.exploring.responses import LENGTH, shapes
from dhinf_ros._protocol.exploring.tour import Tour, resized

_FIRST, _LARGEST = 0.02, 0.6  # amplitudes; with no baseline to leave room for, it may grow to the nearer limit
_GROWTH, _CAREFUL_GROWTH = 2.0, 1.25  # in a review
_WELL_USED = 0.3  # of its room; twice that would leave little for what the model lacks
_SHORTEST_HOLD, _LONGEST_HOLD = 3, (8, 50)  # samples; the longest is the plant's time scale, within these
_HORIZON = 50, 300  # samples of a step response that are believed; a third of the experiment, within these
_AHEAD = 100  # samples over which a step must keep the outputs in their bands
_LEVELS = np.linspace(-1, 1, 41)
_ESCAPE, _PATIENCE = 0.1, 3  # of a band's width, and samples; a wild reading lasts less


class Headroom(NamedTuple):
    """What one input may do to some outputs, in units of their bands' widths.

    Attributes:
        weights: Those of the `shapes` in its impulse response on each output, as (outputs, shapes).
        low: The least that it may add to each output, and `high` the most.
        used: How much of its room the output has used so far.
        clarity: How far the response stands out from the noise, in standard errors.
    """

    weights: Array
    low: Array
    high: Array
    used: Array
    clarity: Array


class Explorer:
    """Call `next` once a sample, and `heed` after each review. It takes up to `share` of the largest amplitude.

    Its steps are added to the inputs `point`.

    Attributes:
        amplitudes: Each input's largest step from its centre, which may grow to the `largest`.
        time_scales: The samples in which each input has most of its clearest effect.
        tour: It steers the steps once it has `set_out`, and the reviews then do not.
        failure: Why the experiment must end at once, if it must.
    """

    def __init__(self, subsystem: Subsystem, rng: np.random.Generator, point: Array, share: float = 1.0) -> None:
        own, (low, high, _) = subsystem.structure, subsystem.input_limits
        self._subsystem, self._rng = subsystem, rng
        self.units = (high - low) / 2
        self._limits = (np.array([low, high]) - point) / self.units
        room = np.abs(self._limits).min(axis=0) * (not subsystem.keys.baseline)
        self.largest = share * np.maximum(_LARGEST, room)
        self.amplitudes, self.time_scales = np.minimum(_FIRST, self.largest), np.zeros(own.m)
        self.failure = ""
        self.tour: Tour | None = None
        self._history: list[Array] = []
        self._origin = 0
        self._levels, self._until = np.zeros(own.m), np.zeros(own.m, dtype=int)
        self._is_stale = np.zeros(own.m, dtype=bool)
        self._steps_drawn = np.zeros(own.m)
        self._bounds = [(np.zeros((0, LENGTH)), np.zeros(0), np.zeros(0))] * own.m
        self._widths = np.ones(own.n)
        self._nearest, self._escaped = np.full(own.n, np.inf), 0

    def next(self, sample: int, x: Array) -> Array:
        """What to add to the inputs, in the user's units, at this `sample` of the experiment and these readings."""
        self._history += [self._levels.copy()] * (sample - len(self._history))  # a command holds through a missed one
        has_escaped = self._watch(x)
        if self.tour:
            self.tour.note(sample, x, self._levels)
        for place in range(len(self._levels)):
            if self.tour:
                self._steer(self.tour, place, sample)
                continue
            if sample >= self._until[place]:
                self._draw(place, sample)
            elif not self._is_stale[place]:
                continue
            self._levels[place] = self._level(place, self._until[place] - sample)
        self._is_stale = np.full(len(self._levels), has_escaped)
        if has_escaped:
            self._levels[:] = 0
        self._history.append(self._levels.copy())
        return np.asarray(self.units * self._levels)

    def heed(self, headrooms: list[Headroom], origin: int) -> None:
        """Take each input's headroom, from models of the samples since `origin`."""
        self._origin, self._is_stale = origin, np.ones(len(headrooms), dtype=bool)
        for place, headroom in enumerate(headrooms):
            impulses = headroom.weights @ shapes()
            steps = np.abs(impulses.cumsum(axis=1))
            seen = steps[headroom.clarity.argmax(), : np.clip(len(self._history) // 3, *_HORIZON)]
            self.time_scales[place] = np.argmax(seen >= 0.63 * seen.max())
            # A step that lasts for a usual hold is to use all of the headroom.
            reach = steps[:, : self._longest_hold(place) // 3 + 2].max(axis=1)
            fitting = ((headroom.high - headroom.low) / 2 / (reach + 1e-300)).min()
            growth = _GROWTH if headroom.used.max() < _WELL_USED else _CAREFUL_GROWTH
            self.amplitudes[place] = min(
                max(fitting, self.amplitudes[place] / 2), growth * self.amplitudes[place], self.largest[place]
            )
            self._bounds[place] = impulses, headroom.low, headroom.high

    def set_out(self, is_toured: Array, readings: Array) -> None:
        """On a tour of these outputs (outputs,), by the last headrooms. `readings` are as for `Tour`."""
        subsystem = self._subsystem
        holds = np.array([self._longest_hold(place) for place in range(len(self._levels))])
        effects = [
            own[: len(is_toured), :hold].sum(axis=1) for (own, _, _), hold in zip(self._bounds, holds, strict=True)
        ]
        low, high = subsystem.bands
        # A baseline pulls towards the operating point, and the steps must outweigh it.
        pull = np.abs(subsystem.baseline_gains) @ np.nan_to_num(high - low, posinf=0) / self.units
        limits = self._limits + np.outer([-1, 1], pull)
        self.tour = Tour(subsystem, is_toured, readings, (effects * self._widths).T, limits, holds)

    def _steer(self, tour: Tour, place: int, sample: int) -> None:
        side = tour.sides[place]
        has_left = side * self._steps_drawn[place] < 0
        if has_left or sample >= self._until[place]:
            self._draw(place, sample)
            self._steps_drawn[place] = np.copysign(self._steps_drawn[place], side or self._steps_drawn[place])
            self.amplitudes[place] = min(resized(self.amplitudes[place], has_left), self.largest[place])
        elif not self._is_stale[place]:
            return
        self._levels[place] = tour.level(place, self.amplitudes[place] * self._steps_drawn[place])

    def _longest_hold(self, place: int) -> int:
        return int(np.clip(self.time_scales[place], *_LONGEST_HOLD))

    def _draw(self, place: int, sample: int) -> None:
        """Mostly large levels, mostly on the other side, for holds of every length."""
        hold = np.exp(self._rng.uniform(np.log(_SHORTEST_HOLD), np.log(self._longest_hold(place))))
        self._until[place] = sample + round(hold)
        side = (np.sign(self._steps_drawn[place]) or self._rng.choice([-1, 1])) * self._rng.choice([-1, -1, -1, 1])
        self._steps_drawn[place] = side * self._rng.uniform(0.001, 1) ** (1 / 3)

    def _level(self, place: int, hold: int) -> float:
        """The one that is nearest to the step that was drawn, among those that pass the headroom least."""
        amplitude, (impulses, low, high) = self.amplitudes[place], self._bounds[place]
        centre = np.clip(0, self._limits[0, place] + amplitude, self._limits[1, place] - amplitude)
        levels = centre + amplitude * np.r_[self._steps_drawn[place], _LEVELS]
        past = np.array([row[place] for row in self._history[self._origin :][-(LENGTH - _AHEAD) :]] + [0.0])
        excess = np.zeros(len(levels))
        for impulse, least, most in zip(impulses, low, high, strict=True):
            free = np.convolve(impulse[: len(past) + _AHEAD - 1], past, "valid")
            outputs = free + levels[:, None] * np.convolve(impulse[:_AHEAD], np.ones(hold))[:_AHEAD]
            excess += np.sum(np.maximum(least - outputs, outputs - most).clip(0) ** 2, axis=1)
        allowed = levels[excess <= excess.min()]
        return float(allowed[np.abs(allowed - levels[0]).argmin()])

    def _watch(self, x: Array) -> bool:
        """Whether an output has left its band. One that starts outside of it may come no further away."""
        low, high = self._subsystem.bands
        if np.isinf(self._nearest).all():
            self._widths = widths_of(low, high, x)
        beyond = np.maximum(low - x, x - high).clip(0) / self._widths
        self._nearest = np.fmin(self._nearest, beyond)
        away = np.nan_to_num(beyond - self._nearest)
        self._escaped = self._escaped + 1 if away.max() > _ESCAPE else 0
        if self._escaped >= _PATIENCE and not self.failure:
            worst, keys = int(away.argmax()), self._subsystem.keys
            cure = "look for a load, or a baseline that does not hold it" if keys.baseline else "it needs a `baseline`"
            self.failure = (
                f"{keys.states[worst]} runs away: it is {x[worst]:.4g} with no excitation, and its band is "
                f"[{low[worst]:g}, {high[worst]:g}]; {cure}"
            )
        return bool(self.failure or (away > 0)[self._nearest == 0].any())


def widths_of(low: Array, high: Array, start: Array) -> Array:
    """Of bands. One with a single edge counts as centred on the `start`, and an output with no band has 1."""
    one_sided = 2 * np.fmin(np.abs(start - low), np.abs(high - start))
    widths = np.where(np.isfinite(high - low), high - low, one_sided)
    return np.where(np.isfinite(widths) & (widths > 0), widths, 1.0)

"""Telling a plant that has changed from one that meets a load, where the noise has no hard bound.

Both contradict the model. So there is an alarm only if the loop fails at its job too, in a way that no load explains.
"""

from collections import deque
from collections.abc import Sequence

import numpy as np

from dhinf_ros import _thresholds
from dhinf_ros._arrays import Array
from dhinf_ros._controller.runtime.watch.loads import LoadShapes
from dhinf_ros._network.memory import Bank

_WINDOW = 10  # response times
_SHORTEST, _LONGEST = 40, 240  # samples
_SWINGS = 4  # two cycles
_REGULAR = 1.6  # the longest cycle over the shortest; the last one may be unfinished
_ALIKE = 4  # the widest swing over the narrowest; beyond that it is one move, and noise
_PATIENCE = 2  # response times for which an error must not fall
_LEAD_OF_LOAD = 3.0  # evidence; small, as a lost actuator stays suspect and a needless stop cannot be undone
_MOST_REVERSED = -2.0  # times the logged gain; a load explains anything beyond that better
_MORE_GAIN = 1.0  # times the logged gain, on top of it; a sensitivity of 2 allows for twice the gain
_NOISIER = 1.2  # than in the log, as the noise's power in a window may be by luck


class Symptoms:
    """Keeps the last samples. `response` is the response time in samples, and `bank` the subsystem's memory.

    `actuators` names the members' inputs, and `limits` holds their lowest and highest values and their ranges.
    A `suspicion` comes before some alarms, and may pass. It `is_misfit` while the model's error is large.
    """

    def __init__(self, actuators: Sequence[str], limits: Array, bank: Bank, response: float) -> None:
        self._actuators = actuators
        self._low, self._high, self._ranges = limits
        self._response = max(round(response), 2)
        self._length = int(np.clip(_WINDOW * response, _SHORTEST, _LONGEST))
        self._loads = LoadShapes(bank, self._length, self._response)
        self._rows: deque[tuple[Array, Array, Array, float]] = deque(maxlen=self._length)
        self._error = self._misfit = self._error_then = 0.0
        self._count = self._suspected_at = 0
        self._calm = self._since_move = self._length
        self.suspicion = ""
        self.is_misfit = False

    def note(self, residual: Array, effects: Array, inputs: Array, error: float, is_commanded: bool) -> str:
        """Take a sample, and return any alarm. All but the members' `inputs` are in units of the noise.

        `effects` (actuators * outputs,) is each actuator's share in the prediction that left the `residual`.
        `error` is the largest of the controlled outputs' errors, and the inputs are commanded while a plan moves them.
        """
        if not self._rows:
            self._rows.extend([(residual, effects, inputs, error)] * self._length)
        self._rows.append((residual, effects, inputs, error))
        share = 1 / self._response
        self._error += share * (error - self._error)
        self._misfit += share * (float(residual.dot(residual)) / len(residual) - self._misfit)
        self.is_misfit = self._misfit > (1 if self.is_misfit else 2) ** 2 * _thresholds.MISFIT**2
        self._count += 1
        self._since_move = 0 if is_commanded and self._calm else self._since_move + 1
        self._calm = 0 if is_commanded else self._calm + 1
        is_due = self._count % max(self._response // 3, 1) == 0
        if not is_due:
            return ""
        suspected, self.suspicion = self.suspicion, ""
        if self._error < _thresholds.MISFIT or not self._actuators:
            return ""
        residuals, effects, inputs, errors = map(np.array, zip(*self._rows, strict=True))
        effects = effects.reshape(len(effects), -1, residuals.shape[1])
        earlier, latest = errors[-2 * self._response :].reshape(2, -1).mean(axis=1)
        if suspected and latest > _thresholds.RECOVERING * self._error_then and self._suspects(inputs):
            self.suspicion = suspected
        elif latest > max(_thresholds.RECOVERING * earlier, _thresholds.WITHIN_NOISE):
            self.suspicion = self._lost_actuator(residuals, effects, inputs)
            self._suspected_at, self._error_then = self._count, 0.0
        self._error_then = max(self._error_then, min(earlier, latest))
        if self.suspicion and self._is_confirmed(residuals, effects, latest > _thresholds.WORSENING * earlier):
            return self.suspicion
        return self._oscillation(residuals, effects, inputs)

    def _is_confirmed(self, residuals: Array, effects: Array, is_worsening: bool) -> bool:
        """A load that builds up looks like a lost actuator at first, so the suspicion must last unless it is clear."""
        lead = self._lead_over_gradual_loads(residuals, effects)
        if lead < -_LEAD_OF_LOAD:
            return False
        patience = _PATIENCE - (is_worsening and lead > 0) - (lead > _thresholds.SUSPECT)
        # On its way to a far set point, a nonlinear plant may answer the wrong way for a while.
        patience += _PATIENCE * (self._calm < self._length / 2)
        return self._count - self._suspected_at >= patience * self._response

    def _oscillation(self, residuals: Array, effects: Array, inputs: Array) -> str:
        """Swings that grow, or last and come from too much gain. Those under a load that comes and goes do neither."""
        if self._misfit < _thresholds.MISFIT**2:
            return ""
        for place, values in enumerate(inputs.T):
            least = max(_thresholds.SWING * self._ranges[place] / 2, np.ptp(values[-2 * self._response :]) / 8)
            turns = _turns(values.tolist(), least)[-_SWINGS - 1 :]
            cycles = np.subtract(turns[2:], turns[:-2])
            if (
                len(turns) <= _SWINGS
                or len(values) - turns[-2] > cycles.max()
                or cycles.max() > _REGULAR * cycles.min()
            ):
                continue
            sizes, at_limit = np.abs(np.diff(values[turns])), self._at_limit(values[turns], place)
            grows = (sizes[1:] > _thresholds.GROWING * sizes[:-1]) | at_limit[2:] | at_limit[1:-1]
            lasts = sizes[-2:].max() > _thresholds.RECOVERING * sizes[:2].max() and sizes.max() < _ALIKE * sizes.min()
            is_wide = sizes[1:].min() > 2 * _thresholds.SWING * self._ranges[place]
            is_unplanned = self._calm > len(values) - turns[0]
            if self._since_move < len(values) - turns[1] + self._response:
                continue  # the first swing is that of a move that was asked for
            if residuals[turns[0] :].std(axis=0).max() < _thresholds.MISFIT:
                continue  # the plant follows these swings as it should
            each_cycle = [slice(turns[first], turns[first + 2] + 1) for first in (0, 2)]
            if (grows.all() and is_wide and is_unplanned) or (
                lasts and all(_is_too_strong(residuals[cycle], effects[cycle], place) for cycle in each_cycle)
            ):
                return f"{self._actuators[place]} swings without end, so the loop is no longer stable"
        return ""

    def _lost_actuator(self, residuals: Array, effects: Array, inputs: Array) -> str:
        """One whose change should have done just what the model's error shows, far more nearly than any step load."""
        if not (suspects := self._suspects(inputs)):
            return ""
        unexplained = self._loads.beside_steps(residuals)
        of_load, noise = np.sum(unexplained**2, axis=(1, 2)).min(), residuals.size
        blamed = {self._actuators[place]: effects[:, place] for place in suspects}
        for name, effect in (blamed | {"every input": effects.sum(axis=1)}).items():
            left, gain = self._with_lost(unexplained, effect)
            is_explained = left - _NOISIER * noise < _thresholds.UNEXPLAINED * (of_load - noise)
            if is_explained and (of_load - left) / max(left / noise, 1) > _thresholds.SUSPECT:
                return f"{name} {'acts in reverse' if gain < -0.5 else 'has no effect'}"
        return ""

    def _lead_over_gradual_loads(self, residuals: Array, effects: Array) -> float:
        """The evidence for a lost actuator over the best load that builds up."""
        unexplained = self._loads.beside_steps(residuals)
        blamed = [*effects.swapaxes(0, 1), effects.sum(axis=1)]
        of_actuator = min(self._with_lost(unexplained, effect)[0] for effect in blamed)
        of_load = self._loads.least_beside_gradual(residuals)
        return (of_load - of_actuator) / max(min(of_load, of_actuator) / residuals.size, 1)

    def _with_lost(self, unexplained: Array, effect: Array) -> tuple[float, float]:
        """The least squares that a step leaves if the actuator with this `effect` is lost, and its gain then."""
        lost = self._loads.beside_steps(effect)
        products, squares = np.sum(unexplained * lost, axis=(1, 2)), np.sum(lost**2, axis=(1, 2)) + 1e-300
        gains = 1 + products / squares
        left = np.sum(unexplained**2, axis=(1, 2)) - products**2 / squares
        left[(gains >= _thresholds.DEAD) | (gains <= _MOST_REVERSED)] = np.inf
        return float(left.min()), float(gains[left.argmin()])

    def _suspects(self, inputs: Array) -> list[int]:
        """A loop pushes a lost actuator ever further, whereas a load that comes and goes turns it back."""
        turns = [
            _turns(values.tolist(), _thresholds.SWING * size)
            for values, size in zip(inputs.T, self._ranges, strict=True)
        ]
        return [
            place
            for place, own in enumerate(turns)
            if len(own) == 1 or (own and self._at_limit(inputs[-1, place], place))
        ]

    def _at_limit(self, values: Array, place: int) -> Array:
        near = 1e-3 * self._ranges[place]
        return np.asarray((values <= self._low[place] + near) | (values >= self._high[place] - near))


def _turns(values: list[float], least: float) -> list[int]:
    """Where the values turn back by at least `least`, and last the furthest that they have come since."""
    turns, direction = [0], 0
    for place, value in enumerate(values):
        change = value - values[turns[-1]]
        if change * direction > 0:
            turns[-1] = place
        elif abs(change) > least:
            turns.append(place)
            direction = 1 if change > 0 else -1
    return turns[1:]


def _is_too_strong(residuals: Array, effects: Array, place: int) -> bool:
    """Whether more gain in that actuator, or in all, explains most of the residuals."""
    trends = np.linalg.qr(np.vander(np.arange(len(residuals)), 1 + (len(residuals) > _SWINGS)))[0]
    residuals = residuals - trends @ (trends.T @ residuals)
    for effect in (effects[:, place], effects.sum(axis=1)):
        effect = effect - trends @ (trends.T @ effect)
        product, squares = np.sum(residuals * effect), np.sum(effect**2)
        if product > _MORE_GAIN * squares and product**2 > (1 - _thresholds.UNEXPLAINED) * squares * np.sum(
            residuals**2
        ):
            return True
    return False

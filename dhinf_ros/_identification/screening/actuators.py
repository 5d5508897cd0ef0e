"""Learning what a crooked actuator makes of its command: straight pieces before a linear plant.

Corners are added one at a time for as long as the log asks for them. With few of them the steepest slope, which is
the unit of the input that acts, is well known.
"""

from typing import NamedTuple

import numpy as np

from dhinf_ros import _thresholds
from dhinf_ros._arrays import Array
from dhinf_ros._identification.screening.nonlinearity import Nonlinearity
from dhinf_ros._identification.screening.predictor import Predictor
from dhinf_ros._network.actuator_map import ActuatorMap

_MOST_CORNERS = 6
_PLACES = 25  # at which a new corner is tried
_PLACES_TO_TEST = 9
_NARROWEST = 0.03  # of the commands' range, for a piece
_JUMP = 3 * _NARROWEST  # a jump is fitted as a piece of up to this width
_STEPS = 8
_DEVIATIONS = 4.0  # of the steepest slope, that a set is to cover; about as many as it spans of its other numbers
_WORTH_A_CORNER = 20.0  # evidence; twice the customary mark, as its place is searched too


class NoInverse(Exception):
    """No command gives each effect that is wanted. The text says so of the input, and what to do."""


class _Curve(NamedTuple):
    """u + sum of `bends` times max(u - `corners`, 0), with the squares that it leaves in units of the noise."""

    corners: Array
    bends: Array
    squares: float = np.inf

    @property
    def slopes(self) -> Array:
        return np.r_[1, 1 + np.cumsum(self.bends)]

    def at(self, u: Array) -> Array:
        return np.asarray(u + self.bends @ _hinges(u, self.corners))


def learned_map(predictor: Predictor, signal: int, commands: Array, anchor: float) -> ActuatorMap | Nonlinearity | None:
    """The map of one of the predictor's inputs, or None where a straight line will do. Raises `NoInverse`.

    Where the input's effect is bent, but not as by a map before a linear plant, that is the result.

    Args:
        commands: That input in the user's units, as (samples,).
        anchor: The command that is to act as itself.
    """
    usual = predictor.known[signal] & ~predictor.odd[signal]
    u = predictor.values[signal]
    if not (predictor.acts(signal) and _may_bend(predictor, signal, u[usual])):
        return None
    fitting = _Fitting(predictor, signal, u[usual])
    curve = straight = fitting.refined(_Curve(np.empty(0), np.empty(0)))
    misses = 0
    trial = curve
    # A dead band between saturations may show only once it has all of its corners.
    while len(trial.corners) < _MOST_CORNERS and misses < (2 if len(curve.corners) else 4):
        trial = fitting.refined(fitting.with_a_corner(trial))
        worth = _WORTH_A_CORNER * max(len(trial.corners) - len(curve.corners), 1)
        better = fitting.evidence(curve, trial) > worth
        curve, misses = (trial, 0) if better else (curve, misses + 1)
    curve = fitting.pruned(curve)
    if fitting.evidence(straight, curve) < _thresholds.BEYOND_DOUBT:
        return None
    bent = 1 - np.corrcoef(u[usual], curve.at(u[usual]))[0, 1] ** 2 > _thresholds.BENT**2
    if not (bent or curve.squares < (1 - _thresholds.WORTH_TELLING / 2) * straight.squares):
        return None
    if fitting.is_no_map(curve, straight):
        return Nonlinearity(predictor.signals[signal], of_change=False, share=1 - curve.squares / straight.squares)
    points = np.r_[u[usual].min(), curve.corners, u[usual].max()]
    in_units = np.interp(points, points[[0, -1]], [commands[usual].min(), commands[usual].max()])
    return _as_map(in_units, curve.slopes, anchor, _DEVIATIONS * fitting.slope_error(curve))


def _hinges(u: Array, corners: Array) -> Array:
    return np.maximum(u - corners[:, None], 0)


def _places(values: Array, count: int) -> Array:
    """Where a corner may be: within the bulk of the values, and on a level where there are only few."""
    levels = np.unique(values)
    if len(levels) <= count + 2:
        return levels[1:-1]
    low, high = np.quantile(values, [0.02, 0.98]).tolist()
    return np.linspace(low, high, count + 2)[1:-1]


def _may_bend(predictor: Predictor, signal: int, values: Array) -> bool:
    """A quick test, which spares a straight actuator the search."""
    hinges = _hinges(predictor.values[signal], _places(values, _PLACES_TO_TEST))
    if not len(hinges):
        return False
    effects = np.array([predictor.effect(signal, hinge)[:, predictor.rows] for hinge in hinges])
    effects = predictor.unexplained(effects.reshape(-1, len(predictor.rows))).reshape(len(hinges), -1)
    errors = predictor.errors[:, predictor.rows].ravel()
    explained = np.sum((_solved(effects, errors) @ effects) ** 2)
    return bool(explained > _thresholds.BEYOND_DOUBT / 2 * np.mean(errors**2))


def _squares(errors: Array) -> float:
    """With a floor, so that in a log with no noise nothing is gained on rounding errors."""
    return float(np.sum(errors**2)) + 1e-6 * errors.size


def _solved(rows: Array, target: Array) -> Array:
    gram = rows @ rows.T
    return np.linalg.solve(gram + (1e-10 * gram.max() + 1e-30) * np.eye(len(gram)), rows @ target.T).T


class _Fitting:
    """Gauss-Newton steps on the corners and bends, with the linear plant fitted anew for each curve."""

    def __init__(self, predictor: Predictor, signal: int, values: Array) -> None:
        self._predictor = predictor
        self._signal = signal
        self._u = predictor.values[signal]
        self._places = _places(values, _PLACES)
        self._moves = len(np.unique(values)) > _PLACES + 2  # between few levels a corner's place does not show
        self._narrowest = _NARROWEST * np.ptp(values)
        self._others = np.linalg.qr(predictor.regressors(without=signal).T)[0]
        self._outputs = self._beyond(predictor.values[: predictor.n, predictor.rows] / predictor.noise[:, None])

    def evidence(self, simpler: _Curve, richer: _Curve) -> float:
        return float(self._outputs.size * np.log(simpler.squares / richer.squares))

    def is_no_map(self, curve: _Curve, straight: _Curve) -> bool:
        """Whether each corner asks for dynamics of its own, as none of an actuator's does."""
        from scipy.special import chdtrc

        lagged = self._predictor.lagged(self._signal, np.vstack([self._u, _hinges(self._u, curve.corners)]))
        freedom = len(curve.corners) * (len(self._outputs) * lagged.shape[1] - 1)
        lagged = self._beyond(lagged.reshape(-1, lagged.shape[-1]))
        errors = self._outputs - _solved(lagged, self._outputs) @ lagged
        evidence = self.evidence(curve, curve._replace(squares=_squares(errors)))
        large = evidence - freedom > self.evidence(straight, curve) / 10
        return large and freedom > 0 and chdtrc(freedom, evidence) < _thresholds.FINDING

    def refined(self, curve: _Curve) -> _Curve:
        best = curve._replace(squares=np.inf)
        for _ in range(_STEPS):
            errors, weights, lagged = self._plant(curve)
            squares = _squares(errors)
            if squares > best.squares:  # the step was too long
                curve = _Curve((curve.corners + best.corners) / 2, (curve.bends + best.bends) / 2)
                continue
            gained = (best.squares - squares) / squares * errors.size
            best = curve._replace(squares=squares)
            if gained < 0.1 or not len(curve.corners):
                break
            curve = self._stepped(best, errors, weights, lagged)
        return best

    def with_a_corner(self, curve: _Curve) -> _Curve:
        """One more, where it promises most beside the changes of those that are there."""
        distances = np.abs(self._places[:, None] - curve.corners).min(axis=1, initial=np.inf)
        free = self._places[distances > self._narrowest]
        if not len(free):
            return curve
        errors, weights, lagged = self._plant(curve)
        effects = self._effects(_hinges(self._u, np.r_[free, curve.corners]), weights, lagged)
        new, old = effects[: len(free)], effects[len(free) :]
        if len(old):
            new = new - _solved(old, new) @ old
        best = free[np.argmax((new @ errors.ravel()) ** 2 / np.maximum(np.sum(new**2, axis=1), 1e-9))]
        place = int(np.searchsorted(curve.corners, best))
        return _Curve(np.insert(curve.corners, place, best), np.insert(curve.bends, place, 0.0))

    def pruned(self, curve: _Curve) -> _Curve:
        """Without the corners that later ones have made needless."""
        while len(curve.corners) > 1:
            fewer = [_Curve(np.delete(curve.corners, j), np.delete(curve.bends, j)) for j in range(len(curve.corners))]
            best = min(map(self.refined, fewer), key=lambda one: one.squares)
            if self.evidence(best, curve) > _WORTH_A_CORNER:
                break
            curve = best
        return curve

    def slope_error(self, curve: _Curve) -> float:
        """The relative deviation of the steepest slope, beside the gain that the plant's fit takes up."""
        errors, weights, lagged = self._plant(curve)
        changes = self._changes(curve)
        acting = curve.at(self._u)[self._predictor.rows]
        acting -= acting.mean()
        steepest = int(np.argmax(np.abs(curve.slopes)))
        of_slope = (np.arange(len(changes)) < steepest) / curve.slopes[steepest]
        relative = of_slope - changes[:, self._predictor.rows] @ acting / (acting @ acting)
        effects = self._effects(changes, weights, lagged)
        return float(np.sqrt(np.mean(errors**2) * relative @ np.linalg.pinv(effects @ effects.T) @ relative))

    def _changes(self, curve: _Curve) -> Array:
        """Of the input that acts, with each bend and then with each corner."""
        shifts = (self._u > curve.corners[:, None]) * (-curve.bends * self._moves)[:, None]
        return np.vstack([_hinges(self._u, curve.corners), shifts])

    def _stepped(self, curve: _Curve, errors: Array, weights: Array, lagged: Array) -> _Curve:
        count = len(curve.corners)
        step = _solved(self._effects(self._changes(curve), weights, lagged), errors.ravel())
        moved = curve.corners + np.clip(step[count:], -2 * self._narrowest, 2 * self._narrowest)
        moved = np.clip(moved, self._places[0] - self._narrowest / 2, self._places[-1] + self._narrowest / 2)
        apart = self._moves and np.diff(moved).min(initial=np.inf) > self._narrowest
        return _Curve(moved if apart else curve.corners, curve.bends + step[:count])

    def _plant(self, curve: _Curve) -> tuple[Array, Array, Array]:
        """The errors, the weights of the lags of the input that acts, and those lags."""
        lagged = self._beyond(self._predictor.lagged(self._signal, curve.at(self._u)))
        weights = _solved(lagged, self._outputs)
        return self._outputs - weights @ lagged, weights, lagged

    def _effects(self, shapes: Array, weights: Array, lagged: Array) -> Array:
        """What each of `shapes` (count, samples) would add to the errors' explanation, as (count, all errors)."""
        effects = (weights @ self._predictor.lagged(self._signal, shapes)).reshape(-1, lagged.shape[1])
        effects = self._beyond(effects)
        return (effects - _solved(lagged, effects) @ lagged).reshape(len(shapes), -1)

    def _beyond(self, rows: Array) -> Array:
        return np.asarray(rows - rows @ self._others @ self._others.T)


def _as_map(commands: Array, slopes: Array, anchor: float, error: float) -> ActuatorMap:
    slopes = slopes / slopes[np.argmax(np.abs(slopes))]
    _require_inverse(np.diff(commands) / np.ptp(commands), slopes)
    slopes[slopes < _thresholds.FLAT] = 0
    # The larger of two noisy slopes is too large, so those around a dead band are one unless the log tells them apart.
    if (slopes[1:-1] == 0).any() and slopes[slopes > 0].min() > 1 - error:
        slopes[slopes > 0] = 1
    # Flat pieces in a row are one.
    kept = np.r_[True, (slopes[1:] > 0) | (slopes[:-1] > 0)]
    commands, slopes = commands[np.r_[kept, True]], slopes[kept]
    acts = np.r_[0, np.cumsum(slopes * np.diff(commands))]
    unanchored = ActuatorMap(commands=commands.tolist(), acts=acts.tolist())
    acts += anchor - unanchored.acting(anchor)
    return ActuatorMap(commands=commands.tolist(), acts=acts.tolist(), error=error)


def _require_inverse(widths: Array, slopes: Array) -> None:
    """`widths` are the pieces' shares of the commands' range."""
    rises = slopes * widths / np.sum(np.abs(slopes) * widths)
    if np.minimum(rises, 0).sum() < -_thresholds.FLAT:
        raise NoInverse(
            "has one effect in a part of its range and the opposite in another; record again on one side of the "
            "turning point"
        )
    if np.any((rises > _thresholds.SWITCHING) & (widths < _JUMP)):
        raise NoInverse(
            "switches between levels, or acts within under a tenth of its logged range; record again within that part, "
            "or drive a relay with quick pulses and make their share of the time the input"
        )

"""Learning what a crooked actuator makes of its command: straight pieces before a linear plant.

Corners are added one at a time for as long as the log asks for them. With few of them the steepest slope, which is
the unit of the input that acts, is well known.
"""

from typing import NamedTuple

import numpy as np

from dhinf_ros import _thresholds
from dhinf_ros._arrays import Array
from dhinf_ros._identification.screening.nonlinearity import Nonlinearity
from dhinf_ros._identification.screening.predictor import PENALTY, Predictor
from dhinf_ros._identification.screening.routine import experimental_share
from dhinf_ros._identification.statistics.lagged import LinearRegression, lagged
from dhinf_ros._network.actuator_map import ActuatorMap

_MOST_CORNERS = 6
_PLACES = 25  # at which a new corner is tried
_NARROWEST = 0.03  # of the commands' range, for a piece
_JUMP = 3 * _NARROWEST  # a jump is fitted as a piece of up to this width
_STEPS = 8
_DEVIATIONS = 4.0  # of the steepest slope, that a set is to cover; about as many as it spans of its other numbers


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
    usual = predictor.known[signal] & ~predictor.extreme[signal]
    u = predictor.values[signal]
    fitting = _Fitting(predictor, signal, u[usual])
    straight = fitting.refined(_Curve(np.empty(0), np.empty(0)))
    if not fitting.may_bend(straight):
        return None
    # A dead band between saturations may show only once it has all of its corners, so the search never stops early.
    curves = [straight]
    for _ in range(_MOST_CORNERS):
        curves.append(fitting.refined(fitting.with_a_corner(curves[-1])))
    curve = max(curves, key=lambda one: fitting.evidence(straight, one) - PENALTY * len(one.corners))
    curve = fitting.pruned(curve)
    telling = min(experimental_share(predictor, signal), fitting.evenness(curve))  # the share of rows that count
    if telling * fitting.evidence(straight, curve) < _thresholds.DECISIVE:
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


def _places(values: Array) -> Array:
    """Where a corner may be: within the bulk of the values, and on a level where there are only few."""
    levels = np.unique(values)
    if len(levels) <= _PLACES + 2:
        return levels[1:-1]
    low, high = np.quantile(values, [_thresholds.RARELY, 1 - _thresholds.RARELY]).tolist()
    return np.linspace(low, high, _PLACES + 2)[1:-1]


def _squares(errors: Array) -> float:
    """With a floor, so that in a log with no noise nothing is gained on rounding errors."""
    return float(np.sum(errors**2)) + 1e-6 * errors.size


class _Fitting:
    """Fits the Hammerstein model y = G(z) f(u) by Gauss-Newton steps on f, with G fitted anew for each curve."""

    def __init__(self, predictor: Predictor, signal: int, values: Array) -> None:
        self._rows = predictor.fit.rows
        self._lags = predictor.lags[signal]
        self._u = predictor.values[signal]
        self._places = _places(values)
        self._moves = len(np.unique(values)) > _PLACES + 2  # between few levels a corner's place does not show
        self._narrowest = _NARROWEST * np.ptp(values)
        self._others = predictor.regression(without=signal)
        self._outputs = self._others.residuals(
            predictor.values[: predictor.n, self._rows] / predictor.fit.noise[:, None]
        )

    def evidence(self, simpler: _Curve, richer: _Curve) -> float:
        return float(self._outputs.size * np.log(simpler.squares / richer.squares))

    def evenness(self, curve: _Curve) -> float:
        """The share of the rows over which as large Gaussian errors would spread. A few large ones decide a fit."""
        errors = self._plant(curve).residuals(self._outputs)
        return float(3 * _squares(errors) ** 2 / (errors.size * np.sum(errors**4) + 1e-300))

    def may_bend(self, straight: _Curve) -> bool:
        """A score test of corners at every other place, which spares a straight actuator the search."""
        plant = self._plant(straight)
        hinges = _hinges(self._u, self._places[::2])
        left = LinearRegression(self._effects(hinges, plant)).residuals(plant.residuals(self._outputs).ravel())
        return self.evidence(straight, straight._replace(squares=_squares(left))) > PENALTY + len(hinges) / 2

    def is_no_map(self, curve: _Curve, straight: _Curve) -> bool:
        """Whether each corner asks for dynamics of its own, as none of an actuator's does."""
        from scipy.special import chdtrc

        pieces = np.vstack(list(lagged(np.vstack([self._u, _hinges(self._u, curve.corners)]), self._rows, self._lags)))
        freedom = len(curve.corners) * (len(self._outputs) * len(self._lags) - 1)
        errors = LinearRegression(self._others.residuals(pieces)).residuals(self._outputs)
        evidence = self.evidence(curve, curve._replace(squares=_squares(errors)))
        large = evidence - freedom > self.evidence(straight, curve) / 10
        return large and freedom > 0 and chdtrc(freedom, evidence) < _thresholds.FINDING

    def refined(self, curve: _Curve) -> _Curve:
        best = curve._replace(squares=np.inf)
        for _ in range(_STEPS):
            plant = self._plant(curve)
            errors = plant.residuals(self._outputs)
            squares = _squares(errors)
            if squares > best.squares:  # the step was too long
                curve = _Curve((curve.corners + best.corners) / 2, (curve.bends + best.bends) / 2)
                continue
            gained = (best.squares - squares) / squares * errors.size
            best = curve._replace(squares=squares)
            if gained < 0.1 or not len(curve.corners):
                break
            curve = self._stepped(best, plant, errors)
        return best

    def with_a_corner(self, curve: _Curve) -> _Curve:
        """One more, where it promises most beside the changes of those that are there."""
        distances = np.abs(self._places[:, None] - curve.corners).min(axis=1, initial=np.inf)
        free = self._places[distances > self._narrowest]
        if not len(free):
            return curve
        plant = self._plant(curve)
        new = self._effects(_hinges(self._u, free), plant)
        if len(curve.corners):
            new = LinearRegression(self._effects(_hinges(self._u, curve.corners), plant)).residuals(new)
        errors = plant.residuals(self._outputs).ravel()
        best = free[np.argmax((new @ errors) ** 2 / LinearRegression(new).gram.diagonal())]
        place = int(np.searchsorted(curve.corners, best))
        return _Curve(np.insert(curve.corners, place, best), np.insert(curve.bends, place, 0.0))

    def pruned(self, curve: _Curve) -> _Curve:
        """Without the corners that later ones have made needless."""
        while len(curve.corners) > 1:
            fewer = [_Curve(np.delete(curve.corners, j), np.delete(curve.bends, j)) for j in range(len(curve.corners))]
            best = min(map(self.refined, fewer), key=lambda one: one.squares)
            if self.evidence(best, curve) > PENALTY:
                break
            curve = best
        return curve

    def slope_error(self, curve: _Curve) -> float:
        """The relative deviation of the steepest slope, beside the gain that the plant's fit takes up."""
        plant = self._plant(curve)
        changes = self._changes(curve)
        acting = curve.at(self._u)[self._rows]
        acting -= acting.mean()
        steepest = int(np.argmax(np.abs(curve.slopes)))
        of_slope = (np.arange(len(changes)) < steepest) / curve.slopes[steepest]
        relative = of_slope - changes[:, self._rows] @ acting / (acting @ acting)
        effects = self._effects(changes, plant)
        variance = np.mean(plant.residuals(self._outputs) ** 2)
        return float(np.sqrt(variance * relative @ np.linalg.pinv(effects @ effects.T) @ relative))

    def _changes(self, curve: _Curve) -> Array:
        """Of the input that acts, with each bend and then with each corner."""
        shifts = (self._u > curve.corners[:, None]) * (-curve.bends * self._moves)[:, None]
        return np.vstack([_hinges(self._u, curve.corners), shifts])

    def _stepped(self, curve: _Curve, plant: LinearRegression, errors: Array) -> _Curve:
        count = len(curve.corners)
        step = LinearRegression(self._effects(self._changes(curve), plant)).coefficients(errors.ravel())
        moved = curve.corners + np.clip(step[count:], -2 * self._narrowest, 2 * self._narrowest)
        moved = np.clip(moved, self._places[0] - self._narrowest / 2, self._places[-1] + self._narrowest / 2)
        apart = self._moves and np.diff(moved).min(initial=np.inf) > self._narrowest
        return _Curve(moved if apart else curve.corners, curve.bends + step[:count])

    def _plant(self, curve: _Curve) -> LinearRegression:
        """The regression on the lags of the input that acts."""
        return LinearRegression(self._others.residuals(lagged(curve.at(self._u), self._rows, self._lags)))

    def _effects(self, shapes: Array, plant: LinearRegression) -> Array:
        """What each of `shapes` (count, samples) would add to the errors' explanation, as (count, all errors)."""
        effects = plant.coefficients(self._outputs) @ lagged(shapes, self._rows, self._lags)
        return plant.residuals(self._others.residuals(effects)).reshape(len(shapes), self._outputs.size)


def _as_map(commands: Array, slopes: Array, anchor: float, error: float) -> ActuatorMap:
    slopes = slopes / slopes[np.argmax(np.abs(slopes))]
    _require_inverse(np.diff(commands) / np.ptp(commands), slopes)
    slopes[slopes < _thresholds.FLAT] = 0
    # The larger of two noisy slopes is too large, so those around a dead band are one unless the log tells them apart.
    if (slopes[1:-1] == 0).any() and slopes[slopes > 0].min() > 1 - error:
        slopes[slopes > 0] = 1
    # Flat pieces in a row are one.
    kept = np.r_[True, (slopes[1:] > 0) | (slopes[:-1] > 0)]
    commands = commands[np.r_[kept, True]]
    slopes = slopes[kept]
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

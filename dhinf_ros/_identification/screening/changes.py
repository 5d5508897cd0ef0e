"""Stretches of a log in which the plant was another, found by one scan over all stretches.

In each stretch and in the rest of the log, the errors are regressed on some shapes and a constant. The two fits may
differ in an input's gain, as when an actuator was off; in the noise, as when an input was not logged as it acted; or in
the weights of the inputs' lags, as when a dead time grew.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dhinf_ros import _thresholds
from dhinf_ros._arrays import Array
from dhinf_ros._identification.screening.predictor import PENALTY, ArxFit, Predictor
from dhinf_ros._identification.screening.signals import Span, spans_of
from dhinf_ros._identification.statistics.lagged import RIDGE, LinearRegression

SHORTEST = 20  # samples; a shorter stretch is a burst, or the start of a load
_BLOCKS = 48
_BEYOND_THE_REST = 0.25  # of a signal's range; a model is seldom much worse so near
_GAUSSIAN_MEDIAN = 0.6745  # of the size of a Gaussian, in deviations


class GainChange(NamedTuple):
    """In this `span`, the predictor's input `signal` had `ratio` times its effect elsewhere."""

    signal: int
    span: Span
    ratio: float
    evidence: float


def changed_gain(predictor: Predictor) -> GainChange | None:
    """The clearest one, if the evidence is decisive."""
    rows = np.flatnonzero(predictor.ordinary)

    def scanned(fit: ArxFit, signal: int) -> GainChange:
        effect = predictor.effect(fit, signal, predictor.values[signal])
        scan = _Scan(predictor, rows, fit.errors[:, rows], effect[None, :, rows])
        outside = 1 + scan.weights[1, :, 0]
        # Only a change beside a well-known gain counts.
        is_known = (outside > 1 / 2) & (scan.energy[1] > _thresholds.DECISIVE * np.maximum(scan.variance[1], 1))
        is_shorter = (scan.count[0] >= SHORTEST / 2) & (scan.count[0] <= scan.count[1] + SHORTEST)
        evidence = scan.of_weights * (is_known & is_shorter)
        best = int(np.argmax(evidence))
        first, last = scan.span(best)
        within = rows[(first <= rows) & (rows <= last)]  # whole blocks would blur the ratio
        shape = effect[:, within] - effect[:, within].mean(axis=1, keepdims=True)
        (weight,) = LinearRegression(shape.reshape(1, -1)).coefficients(fit.errors[:, within].ravel())
        return GainChange(signal, (first, last), (1 + weight) / max(outside[best], 1 / 2), evidence[best])

    changes = [scanned(predictor.fit, signal) for signal in predictor.inputs]
    found = max(changes, key=lambda one: one.evidence, default=None)
    if found is None or found.evidence < PENALTY:
        return None
    for _ in range(2):
        found = scanned(_fit_without(predictor, found.span), found.signal)
    first, last = found.span
    return found if found.evidence > _thresholds.DECISIVE and last - first >= SHORTEST else None


def noisy_stretch(predictor: Predictor, driving: Sequence[int]) -> Span | None:
    """One that is driven no harder than the rest, by the predictor's signals `driving`."""
    rows = np.flatnonzero(predictor.ordinary)

    def scanned(fit: ArxFit) -> Span | None:
        errors = fit.errors[:, rows].clip(-np.sqrt(PENALTY), np.sqrt(PENALTY))  # so that a few spikes make no stretch
        scan = _Scan(predictor, rows, errors, np.empty((0, *errors.shape)))
        return scan.span(int(np.argmax(scan.of_noise))) if scan.of_noise.max() > _thresholds.DECISIVE else None

    for signal in predictor.inputs:
        hold = _longest_hold(predictor, signal)
        if hold and _is_noisy(predictor, hold, driving, _thresholds.ROUGH_WHILE_HELD):
            return hold
    found = scanned(predictor.fit)
    found = found and scanned(_fit_without(predictor, found))
    return found if found and _is_noisy(predictor, found, driving, _thresholds.ROUGH) else None


def changed_dynamics(predictor: Predictor) -> Span | None:
    """The end of the log, if the inputs act in another way there. A load would change the weights of the outputs."""
    fit = predictor.fit
    # The errors of a coarse sensor lie in a few samples, which any further regressor can explain.
    errors = fit.errors[:, fit.rows] * (fit.noise > predictor.least_noise)[:, None]
    shapes = [
        np.outer(fit.kernel[:, signal, lag], predictor.values[signal, fit.rows - lag])
        for signal in predictor.inputs
        for lag in predictor.lags[signal]
    ]
    if not shapes:
        return None
    scan = _Scan(predictor, fit.rows, errors, np.array(shapes), to_the_end=True)
    evidence = scan.of_weights * (scan.count.min(axis=0) > scan.count.max(axis=0) / 3)
    best = int(np.argmax(evidence))
    least = max(_thresholds.CHANGED * scan.count[:, best].sum(), _thresholds.DECISIVE + len(shapes))
    return (scan.span(best)[0], len(predictor.valid) - 1) if evidence[best] > least else None


class _Scan:
    """Fits errors = weights . shapes + a constant for each output, inside and outside each stretch of whole blocks.

    Args:
        rows: The samples that take part.
        errors: As (outputs, rows).
        shapes: As (shapes, outputs, rows).
        to_the_end: Whether only stretches that last to the end of the log are tried.

    Attributes:
        count: The samples, as (2, stretches), with the inside first. So are the `variance` that the fit leaves,
            and the shapes' `energy`. The `weights` are (2, stretches, shapes).
        of_weights: For each stretch, the evidence that its weights are others, by Chow's test.
        of_noise: The evidence that its variance is higher, as twice the log of the likelihood ratio.
    """

    def __init__(
        self, predictor: Predictor, rows: Array, errors: Array, shapes: Array, to_the_end: bool = False
    ) -> None:
        self._rows = rows
        self._table = np.array([np.ones(errors.shape), *shapes, errors]).swapaxes(0, 1)
        edges = np.linspace(0, len(rows), np.clip(len(rows) // SHORTEST, 2, _BLOCKS) + 1).astype(int)
        pairs = np.array(np.triu_indices(len(edges), 1))
        starts, ends = pairs[:, pairs[1] == len(edges) - 1] if to_the_end else pairs
        self._stretches = np.c_[edges[starts], edges[ends]]
        sums = np.cumsum([block @ block.swapaxes(1, 2) for block in np.split(self._table, edges[:-1], axis=2)], axis=0)
        moments = np.array([sums[ends] - sums[starts], sums[-1] - sums[ends] + sums[starts]])
        self.count = np.maximum(moments[..., 0, 0, 0], 1)
        self._means = moments[..., 0, 1:] / self.count[..., None, None]
        centred = np.sum(moments[..., 1:, 1:] - moments[..., 1:, :1] * self._means[..., None, :], axis=2)
        self.energy = np.einsum("...ii", centred[..., :-1, :-1])
        self.weights, squares = _solved(centred)
        rounding = np.mean((predictor.least_noise / predictor.fit.noise) ** 2)
        self.variance = np.maximum(squares / (self.count * len(errors)), rounding)
        self.of_weights = (_solved(centred.sum(axis=0))[1] - squares.sum(axis=0)) / self.variance.max(axis=0).clip(1)
        pooled = np.average(self.variance, axis=0, weights=self.count)
        self.of_noise = len(errors) * np.sum(self.count * np.log(pooled / self.variance), axis=0)
        self.of_noise *= self.variance[0] > self.variance[1]

    def span(self, stretch: int) -> Span:
        """To the sample: where the fit inside this stretch is likelier than that outside (a CUSUM test)."""
        deviances = []
        for side in range(2):
            centred = self._table[:, 1:] - self._means[side, stretch, ..., None]
            left = centred[:, -1] - self.weights[side, stretch] @ centred[:, :-1]
            variance = self.variance[side, stretch]
            deviances.append(np.sum(left**2 / variance + np.log(variance), axis=0))
        gained = np.r_[0, np.cumsum(deviances[1] - deviances[0])]
        middle = int(self._stretches[stretch].mean())
        first = np.argmin(gained[: middle + 1])
        last = middle + np.argmax(gained[middle + 1 :])
        return int(self._rows[first]), int(self._rows[last])


def _solved(moments: Array) -> tuple[Array, Array]:
    """The weights, and the squares that they leave, from the `moments` (..., k + 1, k + 1) of k shapes and a target."""
    gram = moments[..., :-1, :-1] + RIDGE * max(moments.max(), 1) * np.eye(moments.shape[-1] - 1)
    weights = np.linalg.solve(gram, moments[..., :-1, -1:])[..., 0]
    return weights, moments[..., -1, -1] - np.sum(weights * moments[..., :-1, -1], axis=-1)


def _fit_without(predictor: Predictor, span: Span) -> ArxFit:
    """A stretch bends the fit, so it shows better in a fit to the rest."""
    allowed = predictor.ordinary.copy()
    allowed[span[0] : span[1] + 1] = False
    return predictor.robust_fit(allowed)


def _longest_hold(predictor: Predictor, signal: int) -> Span | None:
    """Where an input stands still for twice as long as it otherwise does, as a logger's stale value would."""
    holds = spans_of((np.diff(predictor.values[signal]) == 0) & predictor.known[signal, 1:])
    *_, second, (first, last) = sorted([(0, 0), (0, 0), *holds], key=lambda hold: hold[1] - hold[0])
    if last - first < max(SHORTEST, 2 * (second[1] - second[0])):
        return None
    return first, min(last + 1 + predictor.span, len(predictor.valid) - 1)


def _is_noisy(predictor: Predictor, span: Span, driving: Sequence[int], least: float) -> bool:
    """Whether a fit to the rest leaves errors there that are clearly at `least` so many times its noise."""
    rest = predictor.valid.copy()
    rest[span[0] : span[1] + 1] = False
    inside = predictor.valid & ~rest
    if not SHORTEST <= inside.sum() < rest.sum():
        return False
    if not all(_covers(predictor.values[signal, rest], predictor.values[signal, inside]) for signal in driving):
        return False
    errors = _fit_without(predictor, span).errors[:, inside]
    errors = errors - np.median(errors, axis=1, keepdims=True)  # a steady load only shifts them
    size = np.median(np.abs(errors), axis=1).max() / _GAUSSIAN_MEDIAN
    return bool(size > least and inside.sum() * (size**2 - 1 - 2 * np.log(size)) > _thresholds.DECISIVE)


def _covers(rest: Array, inside: Array) -> bool:
    """Otherwise the stretch shows what the rest cannot, be it an input's effect or a nonlinearity."""
    low, high = np.quantile(rest, [_thresholds.RARELY, 1 - _thresholds.RARELY])
    room = _BEYOND_THE_REST * (high - low)
    lowest, highest = np.quantile(inside, [0.1, 0.9])
    return bool(low - room <= lowest and highest <= high + room and np.diff(inside).std() <= 2 * np.diff(rest).std())

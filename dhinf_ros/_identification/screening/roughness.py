"""A stretch of a log in which the prediction fails throughout, as when an input was not logged as it acted."""

from collections.abc import Sequence

import numpy as np

from dhinf_ros import _thresholds
from dhinf_ros._arrays import Array
from dhinf_ros._identification.screening.predictor import Predictor
from dhinf_ros._identification.screening.signals import Span, spans_of

_SHORTEST = 20  # samples; a shorter one is a burst, or the start of a load
_FAR_LONGER = 2  # times the next longest hold; random steps seldom differ so much
_SOUGHT = 2.0  # times the usual error; a stretch that has bent the fit may stand out by no more
_LARGEST = 4.0  # times the usual error; more counts as this, so that a few spikes make no stretch
_BEYOND_THE_REST = 0.25  # of a signal's range; a model is seldom much worse so near
_USUAL_SIZE = 0.6745  # a Gaussian's median size, in deviations


def rough_stretch(predictor: Predictor, driving: Sequence[int]) -> Span | None:
    """One that is the shorter part of the log, and is driven no harder than the rest.

    Args:
        driving: The predictor's signals that are inputs or exogenous.
    """
    for signal in range(predictor.n, predictor.n + predictor.m):
        hold = _longest_hold(predictor, signal)
        if hold and _is_rough(predictor, hold, driving, _thresholds.ROUGH_WHILE_HELD):
            return hold
    if found := _scan(predictor):
        predictor.fit(_marked(predictor, found))  # the stretch has bent the fit, so it shows better without it
        found = _scan(predictor)
        predictor.fit()
    return found if found and _is_rough(predictor, found, driving, _thresholds.ROUGH) else None


def _longest_hold(predictor: Predictor, signal: int) -> Span | None:
    """Where an input stands still for far longer than it otherwise does, as a logger's stale value would."""
    holds = spans_of((np.diff(predictor.values[signal]) == 0) & predictor.known[signal, 1:])
    lengths = [last - first for first, last in holds]
    longest, second = [*sorted(lengths, reverse=True), 0, 0][:2]
    if longest < max(_SHORTEST, _FAR_LONGER * second):
        return None
    first, last = holds[lengths.index(longest)]
    return first, min(last + 1 + predictor.span, len(predictor.valid) - 1)


def _marked(predictor: Predictor, span: Span) -> Array:
    samples = np.arange(len(predictor.valid))
    return (span[0] <= samples) & (samples <= span[1])


def _scan(predictor: Predictor) -> Span | None:
    """The span with the most evidence for errors of `_SOUGHT` times the usual size, in any one output."""
    sizes = np.abs(predictor.errors)
    usual = np.maximum(np.median(sizes[:, predictor.trusted], axis=1) / _USUAL_SIZE, predictor.least_error)
    squares = np.minimum(sizes / usual[:, None], _LARGEST) ** 2
    evidence = (squares * (1 - 1 / _SOUGHT**2) - 2 * np.log(_SOUGHT)) * predictor.valid
    sums = np.pad(np.cumsum(evidence, axis=1), [(0, 0), (1, 0)])
    gained = sums - np.minimum.accumulate(sums, axis=1)
    output, end = map(int, np.unravel_index(np.argmax(gained), gained.shape))
    first = int(np.argmin(sums[output, : end + 1]))
    return (first, end - 1) if gained[output, end] > _thresholds.BEYOND_DOUBT and end - first >= _SHORTEST else None


def _is_rough(predictor: Predictor, span: Span, driving: Sequence[int], least: float) -> bool:
    """Whether a fit to the rest leaves errors there that are clearly at `least` so many times its noise."""
    within = _marked(predictor, span)
    inside, rest = within & predictor.valid, ~within & predictor.valid
    if not _SHORTEST <= inside.sum() < rest.sum():
        return False
    if not all(_covers(predictor.values[signal, rest], predictor.values[signal, inside]) for signal in driving):
        return False
    predictor.fit(within)
    errors = predictor.errors[:, inside]
    predictor.fit()
    errors = errors - np.median(errors, axis=1, keepdims=True)  # a steady load only shifts them
    size = max(np.median(np.abs(errors), axis=1).max() / _USUAL_SIZE, 1.0)
    return bool(size > least and inside.sum() * (size**2 - 1 - 2 * np.log(size)) > _thresholds.BEYOND_DOUBT)


def _covers(rest: Array, inside: Array) -> bool:
    """Otherwise the stretch shows what the rest cannot, be it an input's effect or a nonlinearity."""
    low, high = np.quantile(rest, [0.02, 0.98])
    room = _BEYOND_THE_REST * (high - low)
    lowest, highest = np.quantile(inside, [0.1, 0.9])
    return bool(low - room <= lowest and highest <= high + room and np.diff(inside).std() <= 2 * np.diff(rest).std())

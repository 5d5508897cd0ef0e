"""Telling wrong values from real events, by one penalised choice among explanations.

A real event, such as a push, gives a large error, and the plant goes on from there. A wrong value gives a pattern of
errors, which goes away if that value is corrected. So each cluster of errors e gets the explanation of least cost:

    real events:        the sum of min(e^2, PENALTY), less half a penalty, as the log is believed in a tie
    noise:              N (1 + ln(1 + mean of e^2)), for N errors over a stretch, which is left to `changes`
    corrections c:      |e - P c|^2 plus a penalty for each, where P holds their patterns

A correction is of one value, or of a sensor's zero from one sample on. A new kind is one more entry in `_explanations`.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dhinf_ros import _thresholds
from dhinf_ros._arrays import Array
from dhinf_ros._identification.screening.changes import SHORTEST
from dhinf_ros._identification.screening.predictor import PENALTY, Predictor
from dhinf_ros._identification.screening.record import Flaw, Reason
from dhinf_ros._identification.screening.signals import Span, spans_of
from dhinf_ros._identification.statistics.lagged import LinearRegression

_MOST_CELLS = 240  # in one explanation; the search among them takes their third power

_Cell = tuple[int, int]
"""A signal and a sample."""


class _Explanation(NamedTuple):
    """The `cells` are wrong. With a `shift`, the one cell is where the sensor's zero jumps by that many spreads."""

    cost: float
    cells: list[_Cell]
    shift: float = 0.0


def wrong_cells(predictor: Predictor, own: int) -> list[Flaw]:
    """The wrong values among the predictor's first `own` signals."""
    # A value that is isolated in its own signal is cheaper to correct. From about 2 usual steps on it loses a tie with
    # an event, and from about 10 on it must be borne out by the errors.
    penalties = PENALTY * (1 - np.log1p(predictor.isolation[:own] ** 2) / 3)
    # Where a value's effect has a prediction, the errors alone judge an output that is not extreme. Where it has
    # none, as at the log's start, nothing can bear out a value that is.
    followed = np.r_[predictor.valid[1:], False]
    penalties[: predictor.n][predictor.valid & followed & ~predictor.extreme[: predictor.n]] = PENALTY
    penalties[~followed & predictor.extreme[:own]] = -PENALTY
    sizes = np.abs(predictor.fit.errors).max(axis=0)
    suspects = np.flatnonzero((sizes > _thresholds.OUTLYING) | predictor.extreme[:own].any(axis=0))
    if not len(suspects):
        return []
    clusters = np.split(suspects, np.flatnonzero(np.diff(suspects) > predictor.span) + 1)
    explanations = [_Cluster(predictor, penalties, cluster[0], cluster[-1]).best() for cluster in clusters]
    peaks = [sizes[cluster].max() for cluster in clusters]
    events = [peak for peak, best in zip(peaks, explanations, strict=True) if not best.cells]
    wrong = np.zeros(penalties.shape, dtype=bool)
    flaws = []
    for peak, best in zip(peaks, explanations, strict=True):
        for signal, sample in best.cells:
            if not best.shift:
                wrong[signal, sample] = True
            elif len(events) <= 2 or peak > 2 * max(events):  # among many real events, one may look so by chance
                flaws.append(_flaw(predictor, signal, (sample, sample), "new zero", best.shift))
    for signal, marked in enumerate(wrong):
        reason: Reason = "spike" if signal < predictor.n else "no effect"
        flaws += [_flaw(predictor, signal, span, reason) for span in spans_of(marked)]
    return flaws


def stale_rows(predictor: Predictor) -> list[Flaw]:
    """Rare repeats of an output whose sensor is too fine to repeat by chance, if the plant had moved on in any.

    An input that repeats in the same row may be as old.
    """
    own = slice(predictor.n + predictor.m)
    steps = np.abs(np.diff(np.where(predictor.known, predictor.values, np.nan)[own], prepend=np.nan))
    stale = steps == 0
    for signal, errors in enumerate(predictor.fit.errors):
        repeats = stale[signal]
        resolution = np.diff(np.unique(predictor.values[signal])).min()
        # A coarse sensor moves by one step more often than it stays.
        is_fine = np.count_nonzero(np.round(steps[signal] / resolution) == 1) < repeats.sum()
        stale[signal] &= is_fine and repeats.mean() <= _thresholds.RARELY and np.any(errors[repeats] ** 2 > PENALTY)
    stale[predictor.n :] &= stale[: predictor.n].any(axis=0)
    return [_flaw(predictor, signal, span, "stale") for signal, row in enumerate(stale) for span in spans_of(row)]


def _flaw(predictor: Predictor, signal: int, span: Span, reason: Reason, shift: float = 0.0) -> Flaw:
    owner, name = predictor.signals[signal]
    shift = float(f"{shift * predictor.spread[signal]:.6g}")
    return Flaw(subsystem=owner, signal=name, first=span[0], last=span[1], reason=reason, shift=shift)


class _Cluster:
    """The errors around the suspect samples from `first` to `last`."""

    def __init__(self, predictor: Predictor, penalties: Array, first: int, last: int) -> None:
        self._predictor = predictor
        self._penalties = penalties
        self._first = int(first)
        self._last = int(last)
        self._samples = np.arange(max(first - predictor.span, 0), min(last + predictor.span + 1, len(predictor.valid)))
        self._errors = predictor.fit.errors[:, self._samples].ravel()

    def best(self) -> _Explanation:
        return min(self._explanations(), key=lambda one: one.cost)

    def _explanations(self) -> Iterator[_Explanation]:
        n = self._predictor.n
        yield _Explanation(float(np.minimum(self._errors**2, PENALTY).sum() - PENALTY / 2), [])
        if self._last - self._first > 2 * SHORTEST:
            yield _Explanation(len(self._errors) * float(1 + np.log1p(np.mean(self._errors**2))), [])
        known = self._predictor.known[: len(self._penalties), self._samples]
        cells = [(signal, int(self._samples[place])) for signal, place in np.argwhere(known).tolist()]
        # A wrong value's own error may be smaller than the next ones.
        onset = range(max(self._first - 2, 0), self._first + 1)
        # Wrong outputs; wrong inputs; a garbled row; a new zero; and the isolated values of any signals.
        yield self._corrected([(signal, k) for signal, k in cells if signal < n and onset[0] <= k <= self._last])
        yield self._corrected([(signal, k) for signal, k in cells if signal >= n and k <= self._last])
        for sample in onset:
            yield self._corrected([cell for cell in cells if cell[1] == sample])
            yield from (self._new_zero(signal, sample) for signal in range(n) if self._predictor.valid[sample])
        yield self._corrected([cell for cell in cells if self._penalties[cell] < PENALTY / 2])

    def _pattern(self, signal: int, sample: int, lasting: bool = False) -> Array:
        """The errors that come from a unit error in one value, or if `lasting` in that value and all later ones."""
        kernel = np.pad(self._predictor.fit.kernel[:, signal], [(0, 0), (1, 1)])
        if lasting:
            kernel = np.cumsum(kernel, axis=1)
        errors = kernel.take(self._samples - sample + 1, axis=1, mode="clip")
        return np.ravel(errors * self._predictor.valid[self._samples])

    def _corrected(self, cells: list[_Cell]) -> _Explanation:
        """Correct all these cells, and then put back each one that is not worth its penalty (backward elimination)."""
        if not 0 < len(cells) <= _MOST_CELLS:
            return _Explanation(np.inf, [])
        patterns = np.array([self._pattern(*cell) for cell in cells])
        penalties = np.array([self._penalties[cell] for cell in cells])
        # Where the errors say nothing, an isolated value is taken to be in line with those around it, within a spread.
        isolated = penalties < PENALTY / 2
        prior = np.array([self._offsets([cell])[0] for cell in cells]) * isolated
        inverse = np.linalg.inv(LinearRegression(patterns).gram + np.diag(isolated))
        corrections = inverse @ (patterns @ self._errors + prior)
        kept = np.arange(len(cells))
        while len(kept):
            worth = corrections[kept] ** 2 / inverse[kept, kept] - penalties[kept]
            if worth.min() > 0:
                break
            least = kept[np.argmin(worth)]
            kept = kept[kept != least]
            column = inverse[:, least] / inverse[least, least]
            corrections = corrections - column * corrections[least]
            inverse = inverse - np.outer(column, inverse[least])
        cells = [cells[place] for place in kept]
        # A load looks like a wrong input too, but the correction for it brings no value in line with those around it.
        # In a garbled row, an input need only end within a spread of them.
        of_inputs = np.array([signal >= self._predictor.n for signal, _ in cells], dtype=bool)
        offsets = self._offsets(cells)[of_inputs]
        slack = not of_inputs.all()
        if np.linalg.norm(offsets - corrections[kept[of_inputs]]) >= np.linalg.norm(offsets) / 2 + slack:
            return _Explanation(np.inf, [])
        left = self._errors - corrections[kept] @ patterns[kept]
        return _Explanation(float(left @ left + penalties[kept].sum()), cells)

    def _offsets(self, cells: list[_Cell]) -> Array:
        """How far each of these values is from the line between the nearest others of its signal."""
        predictor = self._predictor
        others = predictor.known[:, self._samples]
        for signal, sample in cells:
            others[signal, sample - self._samples[0]] = False
        offsets = []
        for signal, sample in cells:
            beside = self._samples[others[signal]]
            line = np.interp(sample, beside, predictor.values[signal, beside]) if len(beside) else 0
            offsets.append(predictor.values[signal, sample] - line)
        return np.array(offsets)

    def _new_zero(self, signal: int, sample: int) -> _Explanation:
        """It changes the whole log, so its penalty is higher than that of one value."""
        pattern = self._pattern(signal, sample, lasting=True)
        (shift,) = LinearRegression(pattern[None]).coefficients(self._errors).tolist()
        left = self._errors - shift * pattern
        return _Explanation(float(left @ left + 2 * PENALTY), [(signal, sample)], shift)

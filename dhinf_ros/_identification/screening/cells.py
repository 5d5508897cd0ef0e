"""Telling wrong values from real events.

A real event, such as a push, gives a large error, and the plant goes on from there. A wrong value gives a pattern of
errors, which goes away if that value is changed. So each cluster of errors gets the explanation that costs least:
the squares of what it leaves, and a price for each event or changed value.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dhinf_ros import _thresholds
from dhinf_ros._arrays import Array
from dhinf_ros._identification.screening.predictor import Predictor
from dhinf_ros._identification.screening.record import Flaw, Reason
from dhinf_ros._identification.screening.signals import Span, spans_of

_PRICE = (_thresholds.OUTLYING / 2) ** 2
_EARLIER = 2  # samples; a wrong value's own error may be smaller than the next ones
_MOST_CELLS = 240  # in one cluster; the search among them takes their third power
_FEW_EVENTS = 2
_GREAT_STEP = 1.5  # spreads; more than any step of a binary or uniform excitation
_ROUGH = 0.1  # spreads, as an output's median change in a sample
_AROUND = 5  # samples, whose median two wrong ones do not move
_ABSURD = 10  # times as far as an odd value


class _Explanation(NamedTuple):
    """`cells` are (signal, sample). With a `shift`, the one cell is where the sensor's zero jumps by that much."""

    cost: float
    cells: list[tuple[int, int]]
    shift: float = 0.0


def unanswered(predictor: Predictor, signals: range) -> list[Flaw]:
    """Odd values of inputs or exogenous signals whose predicted effect did not come. They bend a fit most of all."""
    flaws = []
    for signal in signals:
        for first, last in spans_of(predictor.odd[signal]):
            window = slice(first, last + predictor.span + 1)
            odd = predictor.values[signal, window] * predictor.odd[signal, window]
            effects = np.array([np.convolve(odd, row)[: len(odd)] for row in predictor.kernel[:, signal]])
            errors = predictor.errors[:, window]
            against = np.sum(errors**2) - np.sum((errors - effects * predictor.valid[window]) ** 2)
            # An absurd value must be borne out, and any other must be refuted.
            if against > (-_PRICE if np.abs(odd).max() > _ABSURD * _thresholds.FAR else _PRICE):
                flaws.append(_flaw(predictor, signal, (first, last), "no effect"))
    return flaws


def stale(predictor: Predictor) -> list[Flaw]:
    """Rare repeats of an output whose sensor is too fine to repeat by chance, if the plant had moved on in any.

    An input that repeats in the same row may be as old.
    """
    found = np.zeros((predictor.n + predictor.m, len(predictor.valid)), dtype=bool)
    for signal in range(predictor.n):
        known = predictor.known[signal]
        steps = np.where(known[1:] & known[:-1], np.abs(np.diff(predictor.values[signal])), np.inf)
        repeats = np.r_[False, steps == 0]
        if repeats.mean() > _thresholds.RARELY or not np.any(predictor.errors[signal, repeats] ** 2 > _PRICE):
            continue
        # A coarse sensor moves by one step more often than it stays.
        resolution = np.diff(np.unique(predictor.values[signal, known])).min()
        if np.count_nonzero((steps > 0) & (steps < 1.5 * resolution)) < repeats.sum():
            found[signal] = repeats
    found[predictor.n :] = found.any(axis=0)
    found[predictor.n :, 1:] &= np.diff(predictor.values[predictor.n : len(found)]) == 0
    return [_flaw(predictor, signal, span, "stale") for signal, row in enumerate(found) for span in spans_of(row)]


def unchecked(predictor: Predictor) -> list[Flaw]:
    """Outputs that have no prediction, as at the log's start or after a gap, and stand far from those around."""
    flaws = []
    for signal in range(predictor.n):
        samples = np.flatnonzero(predictor.known[signal])
        values = predictor.values[signal, samples]
        places = np.flatnonzero(~predictor.valid[samples])
        around = values[np.clip(places - _AROUND // 2, 0, len(values) - _AROUND)[:, None] + np.arange(_AROUND)]
        middle = np.median(around, axis=1)
        scatter = np.median(np.abs(around - middle[:, None]), axis=1)
        usual_change = max(np.quantile(np.abs(np.diff(values)), 0.9), predictor.noise[signal])
        least = np.maximum(min(_thresholds.OUTLYING * usual_change, _thresholds.FAR), _thresholds.OUTLYING * scatter)
        far = samples[places[np.abs(values[places] - middle) > least]]
        flaws += [_flaw(predictor, signal, (sample, sample), "far") for sample in far.tolist()]
    return flaws


def wrong_cells(predictor: Predictor) -> list[Flaw]:
    """Of the subsystem's own outputs and inputs."""
    outlying = np.flatnonzero((np.abs(predictor.errors) > _thresholds.OUTLYING).any(axis=0))
    wrong = np.zeros((predictor.n + predictor.m, predictor.values.shape[1]), dtype=bool)
    flaws = []
    clusters = np.split(outlying, np.flatnonzero(np.diff(outlying) > predictor.span) + 1) if len(outlying) else []
    explained = [
        (_Cluster(predictor, one[0], one[-1]).best(), np.abs(predictor.errors[:, one]).max()) for one in clusters
    ]
    events = [peak for best, peak in explained if not best.cells]
    for best, peak in explained:
        if best.shift and len(events) > _FEW_EVENTS and peak < 2 * max(events):
            continue  # among many real events of its size, one may look so by chance
        for signal, sample in best.cells:
            if best.shift:
                flaws.append(_flaw(predictor, signal, (sample, sample), "new zero", best.shift))
            else:
                wrong[signal, sample] = True
    for signal, marked in enumerate(wrong):
        reason: Reason = "spike" if signal < predictor.n else "no effect"
        flaws += [_flaw(predictor, signal, span, reason) for span in spans_of(marked)]
    return flaws


def _flaw(predictor: Predictor, signal: int, span: Span, reason: Reason, shift: float = 0.0) -> Flaw:
    owner, name = predictor.signals[signal]
    shift = float(f"{shift * predictor.spread[signal]:.6g}")
    return Flaw(subsystem=owner, signal=name, first=span[0], last=span[1], reason=reason, shift=shift)


def _lone_by(predictor: Predictor, signal: int, sample: int) -> float:
    """How far an input's value is from those around it, if that is far."""
    around = predictor.values[signal, max(sample - 2, 0) : sample + 3].tolist()
    distance = float(predictor.values[signal, sample] - sorted(around)[len(around) // 2])
    return distance if abs(distance) > 0.25 and predictor.known[signal, sample] else 0.0


class _Cluster:
    """The errors around those that stand out from the sample `first` to `last`."""

    def __init__(self, predictor: Predictor, first: int, last: int) -> None:
        self._predictor = predictor
        self._first = int(first)
        self._last = int(last)
        end = min(last + predictor.span + 1, len(predictor.valid))
        self._samples = np.arange(max(first - predictor.span, 0), end)
        self._valid = predictor.valid[self._samples]
        self._errors = predictor.errors[:, self._samples].ravel()

    def best(self) -> _Explanation:
        """With no cells if they are real events."""
        as_events = float(np.minimum(self._errors**2, _PRICE).sum())
        # Data are innocent in a tie, unless no later sample can bear them out.
        borne_out = self._predictor.valid[self._last + 1 : self._last + 2].any()
        events = _Explanation(as_events + (-_PRICE / 2 if borne_out else _PRICE / 2), [])
        # A burst in an input may begin like a great step, so lone inputs are always tried.
        others = () if self._is_driven() else self._by_outputs()
        return min([events, *self._by_lone_inputs(), *others], key=lambda one: one.cost)

    def _is_driven(self) -> bool:
        """Whether the first error comes with a great and lasting step of an input that pushes that way.

        The fit knows little of such steps. Feedback on a wrong value would push the other way.
        """
        predictor = self._predictor
        inputs = slice(predictor.n, predictor.n + predictor.m)
        before = predictor.values[inputs, max(self._first - 3, 0) : max(self._first - 1, 1)]
        after = predictor.values[inputs, self._first : self._first + 2]
        gaps = np.maximum(after.min(axis=1) - before.max(axis=1), before.min(axis=1) - after.max(axis=1))
        steps = np.where(gaps > _GREAT_STEP, after[:, 0] - before[:, -1], 0)
        return bool(predictor.errors[:, self._first] @ -predictor.kernel[:, inputs, 1] @ steps > 0)

    def _by_lone_inputs(self) -> Iterator[_Explanation]:
        predictor = self._predictor
        inputs = range(predictor.n, predictor.n + predictor.m)
        lone = [(signal, k) for signal in inputs for k in self._samples.tolist() if _lone_by(predictor, signal, k)]
        if 0 < len(lone) <= _MOST_CELLS:
            yield self._fewest(lone)

    def _by_outputs(self) -> Iterator[_Explanation]:
        predictor = self._predictor
        samples = range(max(self._first - _EARLIER, self._samples[0]), self._last + 1)
        outputs = [(signal, k) for k in samples for signal in range(predictor.n) if predictor.known[signal, k]]
        if len(outputs) > _MOST_CELLS:
            return
        yield self._fewest(outputs)
        # A value that has no prediction of its own, as at the log's start, shows only in later errors.
        for sample in self._samples[~self._valid & (self._samples < self._first)].tolist():
            yield from (self._fewest([(one, sample)]) for one in range(predictor.n) if predictor.known[one, sample])
        inputs = range(predictor.n, predictor.n + predictor.m)
        for sample in samples[: _EARLIER + 1]:
            if garbled := [(signal, sample) for signal in inputs if predictor.known[signal, sample]]:
                yield self._fewest([cell for cell in outputs if cell[1] == sample] + garbled)
            yield from (self._new_zero(signal, sample) for signal in range(predictor.n))

    def _pattern(self, kernel: Array, sample: int, lasting: bool = False) -> Array:
        """The errors from a unit error in one value, or if `lasting` in that value and all later ones."""
        lags = self._samples - sample
        kernel = np.cumsum(kernel, axis=1) if lasting else np.pad(kernel, [(0, 0), (0, 1)])
        return np.ravel(kernel[:, np.clip(lags, 0, kernel.shape[1] - 1)] * (self._valid & (lags >= 0)))

    def _fewest(self, cells: list[tuple[int, int]]) -> _Explanation:
        """Change all these cells, and then put back each one that is not worth its price."""
        patterns = np.array([self._pattern(self._predictor.kernel[:, signal], sample) for signal, sample in cells])
        gram = patterns @ patterns.T
        inverse = np.linalg.inv(gram + (1e-12 * gram.max() + 1e-30) * np.eye(len(cells)))
        changes = inverse @ patterns @ self._errors
        changed = np.ones(len(cells), dtype=bool)
        while changed.any():
            worth = np.where(changed, changes**2 / np.maximum(inverse.diagonal(), 1e-300), np.inf)
            if worth[least := int(np.argmin(worth))] > _PRICE:
                break
            changed[least] = False
            column = inverse[:, least] / inverse[least, least]
            changes = changes - column * changes[least]
            inverse = inverse - np.outer(column, inverse[least])
        left = self._errors - (changes * changed) @ patterns
        found = [(*cell, change) for cell, change, is_so in zip(cells, changes, changed, strict=True) if is_so]
        garbled = {sample for signal, sample, _ in found if signal < self._predictor.n}
        if not (all(self._tames(*one) for one in found if one[1] not in garbled) and self._smooths(found)):
            return _Explanation(np.inf, [])
        cells = [(signal, sample) for signal, sample, _ in found]
        return _Explanation(float(left @ left + sum(self._price(*cell) for cell in cells)), cells)

    def _price(self, signal: int, sample: int) -> float:
        """An input beyond any excitation is not innocent in a tie: a push would have had to cancel it by chance."""
        is_far = signal >= self._predictor.n and abs(self._predictor.values[signal, sample]) > _GREAT_STEP
        return _PRICE / 4 if is_far else _PRICE

    def _tames(self, signal: int, sample: int, change: float) -> bool:
        """A load looks like a wrong input too, but the change for it brings no value nearer to those of its kind."""
        distances = _lone_by(self._predictor, signal, sample), float(self._predictor.values[signal, sample])
        return any(abs(distance - change) < 0.6 * abs(distance) for distance in distances)

    def _smooths(self, found: list[tuple[int, int, float]]) -> bool:
        """Whether the outputs that are changed went away and came back. A step that comes early is no wrong value.

        An output that jumps about in every sample cannot show that.
        """
        predictor = self._predictor
        found = [one for one in found if one[0] < predictor.n and predictor.roughness[one[0]] < _ROUGH]
        if not found:  # the two sums below would then differ only by rounding, of either sign
            return True
        logged = predictor.values[: predictor.n, self._samples]
        changes = np.zeros(logged.shape)
        for signal, sample, change in found:
            changes[signal, sample - self._samples[0]] = change
        known = predictor.known[: predictor.n, self._samples]
        before, after = (
            np.sum(np.abs(np.diff(one)), where=known[:, 1:] & known[:, :-1]) for one in (logged, logged - changes)
        )
        return bool(before - after >= np.abs(changes).max() / 2)

    def _new_zero(self, signal: int, sample: int) -> _Explanation:
        """It changes the whole log, so it costs a price more than the one value would."""
        pattern = self._pattern(self._predictor.kernel[:, signal], sample, lasting=True)
        if not (pattern.any() and self._predictor.valid[sample]):
            return _Explanation(np.inf, [])
        shift = float(pattern @ self._errors / (pattern @ pattern))
        left = self._errors - shift * pattern
        return _Explanation(float(left @ left + 1.5 * _PRICE), [(signal, sample)], shift)

"""What shows in one signal with no model: sentinels, values beyond limits, a clipped or stuck sensor, and a sine."""

import re

import numpy as np

from dhinf_ros import _thresholds
from dhinf_ros._arrays import Array
from dhinf_ros._data.transitions import LINKED
from dhinf_ros._identification.statistics.lagged import LAGS, ROWS_PER_TERM, LinearRegression, lagged

Span = tuple[int, int]
"""A first and a last sample."""

_NINES = re.compile(r"9{3,}(\.9+)?|9{2}\.9+")
_INTEGERS = (np.int8, np.int16, np.uint16, np.int32, np.uint32)
_ABSURD = 1e15
_FEW_LEVELS = 20  # of a coarse sensor, whose extreme values may well be the usual ones
_PILED = 5  # times as frequent as the values beside it
_AROUND = 5  # samples, whose median two wrong ones do not move
_FEW = 3  # levels or samples beside a value, with which it is compared


def spans_of(marked: Array) -> list[Span]:
    """The runs of True."""
    edges = np.flatnonzero(np.diff(marked, prepend=False, append=False))
    return list(zip(edges[::2].tolist(), (edges[1::2] - 1).tolist(), strict=True))


def quantum(values: Array) -> float:
    """The step of a coarse sensor: the lower quartile of the differences between the levels that it takes."""
    steps = np.diff(np.unique(values[np.isfinite(values)]))
    return float(np.quantile(steps, 0.25, method="higher")) if len(steps) else 0.0


def isolation(values: Array, usual: float) -> Array:
    """How far each value is from the median of those around it, in their scatter or in `usual` steps (Hampel)."""
    width = min(_AROUND, len(values))
    starts = np.clip(np.arange(len(values)) - width // 2, 0, len(values) - width)
    around = np.sort(values[starts[:, None] + np.arange(width)])
    median = around[:, width // 2]
    scatter = np.sort(np.abs(around - median[:, None]))[:, width // 2]
    return np.asarray(np.abs(values - median) / np.maximum(usual, scatter))


def sentinels(values: Array) -> list[Span]:
    """Numbers such as -9999 or 65535, which loggers write for no reading, where they are far from all others."""
    levels = np.unique(values[np.isfinite(values)])
    codes = [level for level in (*levels[:_FEW], *levels[-_FEW:]) if _is_code(level)]
    rest = levels[~np.isin(levels, codes)]
    if not codes or len(rest) < 2:
        return []
    reach = _thresholds.FAR * np.ptp(rest)
    return spans_of(np.isin(values, [code for code in codes if not rest[0] - reach < code < rest[-1] + reach]))


def _is_code(value: float) -> bool:
    size = abs(float(value))
    ends_a_type = size.is_integer() and any(abs(size - np.iinfo(kind).max) <= 1 for kind in _INTEGERS)
    return size > _ABSURD or ends_a_type or bool(_NINES.fullmatch(f"{size:.7g}"))


def beyond_limits(values: Array, low: float, high: float) -> list[Span]:
    """Values that are clearly outside. If there are many, the limits were not in force when the log was made."""
    inside = values[(low <= values) & (values <= high)]
    slack = _thresholds.BEYOND_LIMITS * np.ptp(inside) if len(inside) else 0.0
    outside = np.isfinite(values) & ((values < low - slack) | (values > high + slack))
    return spans_of(outside) if outside.mean() <= _thresholds.RARELY else []


def clipped(values: Array) -> list[Span]:
    """Readings at an end of the sensor's range: one extreme value, which is often met at speed and then held."""
    levels, counts = np.unique(values[np.isfinite(values)], return_counts=True)
    found: list[Span] = []
    for end, inner in ((0, counts[1:][:_FEW]), (-1, counts[:-1][-_FEW:])) if len(levels) > _FEW_LEVELS else ():
        if counts[end] < _PILED * inner.max():
            continue
        visits = spans_of(values == levels[end])
        arrivals = [abs(values[first] - values[first - 1]) for first, _ in visits if first]
        at_speed = np.count_nonzero(np.array(arrivals) > _thresholds.QUANTA * quantum(values))
        if at_speed > 2 and 2 * at_speed >= len(visits):
            found += visits
    return found


def stuck(values: Array, inputs: Array) -> list[Span]:
    """Runs of one value that neither a coarse sensor nor a plant at rest explains. `inputs` is (inputs, samples)."""
    steps = np.diff(values)
    runs = [(first, last + 1) for first, last in spans_of(steps == 0)]
    if not runs:
        return []
    # A run counts once, or a long one would make repeats look usual. After each, one more repeat has this chance.
    typical = float(np.median([last - first for first, last in runs])) if len(runs) > 2 else 1.0
    repeats = len(runs) * typical
    chance = (repeats + 1) / (repeats + np.count_nonzero(steps[np.isfinite(steps)]) + 2)
    least = np.log(_thresholds.FALSE_REFUTATIONS / len(values)) / np.log(chance)
    runs = [(first, last) for first, last in runs if last - first >= least]
    coarsest = _thresholds.QUANTA * quantum(values)
    return [run for run in runs if _should_have_moved(np.abs(steps), inputs, run, coarsest)]


def frozen_too(values: Array, runs: list[Span]) -> list[Span]:
    """The `runs` of a stuck sensor in which this input stands still for longer than anywhere else."""
    if not runs:
        return []
    holds = [(first, last + 1) for first, last in spans_of(np.diff(values) == 0)]
    elsewhere = [hold for hold in holds if not any(hold[0] <= last and first <= hold[1] for first, last in runs)]
    longest = max((last - first for first, last in elsewhere), default=0)
    return [(first, last) for first, last in runs if last - first > longest and not np.ptp(values[first : last + 1])]


def _should_have_moved(steps: Array, inputs: Array, run: Span, coarsest: float) -> bool:
    first, last = run
    if last < len(steps) and steps[last] <= coarsest:
        return False  # it goes on from where it stood
    before = steps[max(first - _FEW, 0) : first]
    if len(before) and last < len(steps):
        catches_up = before.any() and steps[last] > 2 * np.nanquantile(steps, 0.99)
        if catches_up or np.median(before) > coarsest:
            return True
    driven = inputs[:, first : max(first, last - _thresholds.LONGEST_DEAD_TIME)]
    moved = [_spread(some) > _spread(whole) / 2 for some, whole in zip(driven, inputs, strict=True)]
    return any(moved) and bool(np.any(steps > coarsest))


def _spread(values: Array) -> float:
    known = values[np.isfinite(values)]
    return float(known.std()) if len(known) else 0.0


def is_tonal(values: Array, links: Array) -> bool:
    """Whether a signal is no more than two sines, which obey u(k) = a1 u(k - d) + ... + a4 u(k - 4 d) at any stride d.

    A smooth but rich signal does so only at a short stride. `links` are those of the log.
    """
    breaks = np.r_[0, np.cumsum(links != LINKED)]
    fewest = ROWS_PER_TERM * LAGS
    longer = max(len(values) // fewest, LAGS)
    for stride in range(longer, longer - LAGS, -1):  # at any one, two frequencies may alias
        lags = stride * np.arange(5)
        rows = np.arange(lags[-1], len(values))
        table = lagged(values, rows[breaks[rows] == breaks[rows - lags[-1]]], lags)
        table = table[:, np.isfinite(table).all(axis=0)]
        if table.shape[1] < max(len(values) / 2, fewest):
            return False
        table -= table.mean(axis=1, keepdims=True)
        left = LinearRegression(table[1:]).residuals(table[0])
        if not left @ left < _thresholds.ONLY_TONES * (table[0] @ table[0]):
            return False
    return True

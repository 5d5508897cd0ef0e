"""What shows in one signal with no model: sentinels, values beyond limits, a clipped or stuck sensor, and a sine."""

import re

import numpy as np

from dhinf_ros import _thresholds
from dhinf_ros._arrays import Array

Span = tuple[int, int]
"""A first and a last sample."""

_NINES = re.compile(r"9{3,}(\.9+)?|9{2}\.9+")
_ABSURD = 1e15
_MOST_SENTINELS = 3  # distinct values at each end of a signal's range
_FEW_LEVELS = 20  # of a coarse sensor, whose extreme values may well be the usual ones
_PILED = 5  # times as frequent as the values beside it
_VISITS = 3  # fewer may be a plant at rest
_TONES = 2
_STRIDES = (7, 11, 13, 17, 23, 31, 43, 61, 89, 127, 179, 251, 353, 499)  # primes, so no period fits two of them


def spans_of(marked: Array) -> list[Span]:
    """The runs of True."""
    edges = np.flatnonzero(np.diff(marked, prepend=False, append=False))
    return list(zip(edges[::2].tolist(), (edges[1::2] - 1).tolist(), strict=True))


def quantum(ascending: Array) -> float:
    """The least difference between sorted values, which a coarse sensor cannot go below."""
    steps = np.diff(ascending)
    steps = steps[steps > 0]
    return float(np.sort(steps)[len(steps) // 4]) if len(steps) else 0.0


def sentinels(values: Array) -> list[Span]:
    """Numbers such as -9999 or 65535, which loggers write for no reading, where they are far from all others."""
    known = values[np.isfinite(values)]
    if not len(known) or not (_is_code(known.min()) or _is_code(known.max())):
        return []
    levels = np.unique(known)
    codes = [level for level in (*levels[:_MOST_SENTINELS], *levels[-_MOST_SENTINELS:]) if _is_code(level)]
    rest = levels[~np.isin(levels, codes)]
    if len(rest) < 2:
        return []
    reach = _thresholds.FAR * np.ptp(rest)
    return spans_of(np.isin(values, [code for code in codes if not rest[0] - reach < code < rest[-1] + reach]))


def _is_code(value: float) -> bool:
    size = abs(float(value))
    ends_a_type = any(abs(size - 2**bits) <= 1 for bits in (7, 15, 16, 31, 32)) and size.is_integer()
    return size > _ABSURD or ends_a_type or bool(_NINES.fullmatch(f"{size:.7g}"))


def beyond_limits(values: Array, low: float, high: float) -> list[Span]:
    """Values that are clearly outside. If there are many, the limits were not in force when the log was made."""
    if not (np.any(values < low) or np.any(values > high)):
        return []
    inside = values[(low <= values) & (values <= high)]
    slack = _thresholds.BEYOND_LIMITS * np.ptp(inside) if len(inside) else 0.0
    outside = np.isfinite(values) & ((values < low - slack) | (values > high + slack))
    return spans_of(outside) if outside.mean() <= _thresholds.RARELY else []


def clipped(values: Array) -> list[Span]:
    """Readings at an end of the sensor's range: one extreme value, which is often met at speed and then held."""
    known = np.sort(values[np.isfinite(values)])
    levels, counts = np.unique(known, return_counts=True)
    found: list[Span] = []
    for end, inner in ((0, slice(1, 4)), (-1, slice(-4, -1))) if len(levels) > _FEW_LEVELS else ():
        if counts[end] < _PILED * counts[inner].max():
            continue
        visits = spans_of(values == levels[end])
        arrivals = [abs(values[first] - values[first - 1]) for first, _ in visits if first]
        if sum(arrival > _thresholds.QUANTA * quantum(known) for arrival in arrivals) >= max(_VISITS, len(visits) / 2):
            found += visits
    return found


def stuck(values: Array, inputs: Array) -> list[Span]:
    """Runs of one value that neither a coarse sensor nor a plant at rest explains. `inputs` is (inputs, samples)."""
    steps = np.diff(values)
    runs = [(first, last + 1) for first, last in spans_of(steps == 0)]
    if not runs:
        return []
    # A run counts once, or a long one would make repeats look usual. After each, one more repeat has this chance.
    typical = float(np.median([last - first for first, last in runs])) if len(runs) > _TONES else 1.0
    repeats = len(runs) * typical
    chance = (repeats + 1) / (repeats + np.count_nonzero(steps[np.isfinite(steps)]) + 2)
    least = np.log(_thresholds.FALSE_ALARMS / len(values)) / np.log(chance)
    runs = [(first, last) for first, last in runs if last - first >= least]
    coarsest = _thresholds.QUANTA * quantum(np.sort(values[np.isfinite(values)])) if runs else 0.0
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
    before = steps[max(first - 3, 0) : first]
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


def is_tonal(values: Array, stretch: Array) -> bool:
    """Whether a signal is no more than two sines. `stretch` numbers the unbroken stretch that each sample is in.

    Sines follow from their own past at any stride, whereas a smooth but rich signal does so only at a short one.
    """
    shorter = max(int(np.searchsorted(_STRIDES, len(values) / 40)), 2)
    for stride in _STRIDES[shorter - 2 : shorter]:
        rows = np.arange(2 * _TONES * stride, len(values))
        rows = rows[stretch[rows] == stretch[rows - 2 * _TONES * stride]]
        table = values[rows[:, None] - stride * np.arange(2 * _TONES + 1)]
        table = table[np.isfinite(table).all(axis=1)]
        if len(table) < max(len(values) / 2, 40):
            return False
        table = table - table.mean(axis=0)
        now, past = table[:, 0], table[:, 1:]
        left = now - past @ np.linalg.lstsq(past.T @ past, past.T @ now, rcond=1e-13)[0]
        if not left @ left < _thresholds.ONLY_TONES * (now @ now):
            return False
    return True

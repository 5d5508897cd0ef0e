"""Signals that were not logged in every sample: a slow sensor's, one that reports changes, and a historian's.

They are put on the grid as their source would show them. The screening then finds the true samples again.
"""

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._errors import listing
from dhinf_ros._logs.time.resampling import JITTER, LONGEST_ORDINARY, MOST, RATE_TOLERANCE, Series
from dhinf_ros._network.model import Network

_FEWEST = 20  # points
_LONGEST_LINE = 20  # mean steps; a longer silence of a historian is an outage
_EVEN = 0.4  # of the usual change, that even the least ones have if only a change beyond a band is sent
_SMOOTH = 0.7  # the correlation of one stored value with the next; a command's random steps have none
_MOST_SAMPLES = 10**7


def is_irregular(series: Series) -> bool:
    """Whether its points come when the signal calls for them, and not by a clock."""
    steps = np.diff(series.time)
    if len(steps) < _FEWEST or (steps <= 0).any():
        return False
    # A clock that drops messages still has its own period more often than all other steps together.
    return bool(np.mean(np.abs(steps - series.period) < JITTER * series.period) < 1 / 2)


def on_every_sample(network: Network, series: list[Series], notes: list[str]) -> list[Series]:
    """`series` has one for each of the network's signals. Those that are whole already stay as they are."""
    sample_time = network.sample_time
    is_quick = [one.period < (1 + RATE_TOLERANCE) * sample_time and not is_irregular(one) for one in series]
    ways = {}
    for row, (name, signal) in enumerate(network.signals):
        one, stated = series[row], network.subsystems[name].keys.update_every.get(signal)
        is_sparse = len(one.time) > 1 and np.diff(one.time).mean() > LONGEST_ORDINARY * sample_time
        if network.kind_of((name, signal)) != "state" or not is_sparse or (np.diff(one.time) < 0).any():
            continue
        if stated == "change" or (not stated and is_irregular(one)):
            ways[row] = _held if stated or _reports_changes(one) else _joined
        elif stated or (any(is_quick) and not is_quick[row]):
            ways[row] = _blank
    if _joined in ways.values():
        others = (row for row, signal in enumerate(network.signals) if network.kind_of(signal) != "state")
        ways |= {row: _joined for row in others if is_irregular(series[row]) and _is_compressed(series[row])}
    first, last = min(one.time[0] for one in series), max(one.time[-1] for one in series)
    if not ways or (last - first) / sample_time > _MOST_SAMPLES:
        return series
    pace = next((one for one, quick in zip(series, is_quick, strict=True) if quick), series[min(ways)])
    first += (pace.time[0] - first) % sample_time
    grid = first + sample_time * np.arange(round((last - first) / sample_time) + 1)
    for way, words in ((_held, "changes, and were held between them"), (_joined, "stored points, joined by lines")):
        if names := ["/".join(network.signals[row]) for row in ways if ways[row] is way]:
            notes.append(f"the values of {listing(names)} were taken for {words}")
    filled = {row: Series(grid, way(series[row], grid, sample_time), grid) for row, way in ways.items()}
    return [filled.get(row, one) for row, one in enumerate(series)]


def _reports_changes(series: Series) -> bool:
    least, usual = np.nanquantile(np.abs(np.diff(series.values)), [0.05, 0.5])
    return bool(least > _EVEN * usual)


def _is_compressed(series: Series) -> bool:
    """For an input. A historian stores both ends of a flat stretch, where a command is sent only when it changes."""
    values = series.values[np.isfinite(series.values)]
    if len(values) < _FEWEST or not np.ptp(values[1:-1]):
        return False
    return bool(np.mean(np.diff(values) == 0) > 1 - MOST or np.corrcoef(values[1:], values[:-1])[0, 1] > _SMOOTH)


def _held(series: Series, grid: Array, sample_time: float) -> Array:
    return np.r_[np.nan, series.values][np.searchsorted(series.time, grid + RATE_TOLERANCE * sample_time)]


def _joined(series: Series, grid: Array, sample_time: float) -> Array:
    steps = np.diff(series.time)
    # Lines that bend between two samples would hide the corners.
    time = grid[0] + sample_time * np.round((series.time - grid[0]) / sample_time)
    lines = np.interp(grid, time, series.values, left=np.nan, right=np.nan)
    is_out = steps[np.searchsorted(time, grid).clip(1, len(steps)) - 1] > _LONGEST_LINE * steps.mean()
    return np.where(is_out & ~np.isin(grid, time), np.nan, lines)


def _blank(series: Series, grid: Array, sample_time: float) -> Array:
    values = np.full(len(grid), np.nan)
    values[np.round((series.time - grid[0]) / sample_time).astype(int).clip(0, len(grid) - 1)] = series.values
    return values

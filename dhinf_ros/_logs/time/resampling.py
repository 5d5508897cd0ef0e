"""Putting signals of different rates on one clock, without inventing data across a gap."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._data.transitions import GAP, JUMP, LINKED, TOO_CLOSE, Log
from dhinf_ros._errors import BadInput, listing
from dhinf_ros._network.model import Network

JITTER = 0.25
"""Two times this close, as a share of the period, are the same instant."""
RATE_TOLERANCE = 0.05
LONGEST_ORDINARY = 1.5
"""In periods. An ordinary step is nearer to one period than to none or two."""
MOST = 0.8
"""The share of a clock's steps that must have a property, for the clock to have it."""


def finite(values: Array) -> Array:
    """The finite entries of a vector, which is not copied if all are."""
    known = np.isfinite(values)
    return values if known.all() else values[known]


def median_step(steps: Array) -> float:
    """The lower median of the positive `steps`; NaN if there is none."""
    steps = np.sort(steps[steps > 0])
    return float(steps[(len(steps) - 1) // 2]) if len(steps) else np.nan


def is_ordinary(steps: Array, period: float) -> Array:
    """Which of `steps` are one `period` long, give or take a half."""
    return np.abs(steps - period) <= (LONGEST_ORDINARY - 1) * period


def period_of(time: Array) -> float:
    """The mean of the ordinary steps; NaN if there is no step."""
    steps = np.diff(time)
    ordinary = steps[is_ordinary(steps, median_step(steps))]
    return float(ordinary.mean()) if len(ordinary) else np.nan


def matches_sample_time(period: float, sample_time: float, what: str, notes: list[str]) -> bool:
    """Whether data of this `period` have the sample time, and are not faster. `what` names them in messages.

    Slower data are refused: filling them in would make up dynamics.
    """
    ratio = period / sample_time
    found = f"{what} has a sample every {period:.4g} s"
    if ratio > 1 + RATE_TOLERANCE:
        complaint = f"{found}, but sample_time is {sample_time:g}; it cannot be shorter"
        if ratio > 9:
            complaint += ". If the time column counts in a smaller unit than it seems to, set log.time_unit"
        raise BadInput(complaint)
    if 0.01 < abs(ratio - 1) <= RATE_TOLERANCE:
        notes.append(f"{found}, which was taken as the sample time {sample_time:g}")
    return not ratio < 1 - RATE_TOLERANCE


def links_of(time: Array, sample_time: float) -> Array:
    """For each step of `time`, LINKED if it is one sample long, and otherwise why not."""
    steps = np.diff(time) / sample_time
    links = np.full(len(steps), LINKED)
    links[steps > 1 + JITTER] = GAP
    links[steps < 1 - JITTER] = TOO_CLOSE
    links[steps < 0] = JUMP
    return links


def merged_duplicates(time: Array, values: Array) -> tuple[Array, Array, int]:
    """Join neighbouring samples of one instant. Where they disagree the value is unknown; count those."""
    moves = time[1:] != time[:-1]
    if moves.all():
        return time, values, 0
    starts = np.flatnonzero(np.r_[True, moves])
    low = np.fmin.reduceat(values, starts, axis=-1)
    high = np.fmax.reduceat(values, starts, axis=-1)
    return time[starts], np.where(low == high, low, np.nan), int(np.atleast_2d(low < high).any(axis=0).sum())


@dataclass(frozen=True)
class Series:
    """One signal. `order` rises with the recording, even where `time` jumps back."""

    time: Array
    values: Array
    order: Array

    @cached_property
    def period(self) -> float:
        """Its ordinary step, in seconds."""
        return period_of(self.time)

    @cached_property
    def periodic(self) -> bool:
        """False for a signal that is published only when it changes."""
        steps = np.diff(self.time)
        if len(steps) < 3:
            return False
        return bool(np.mean(is_ordinary(steps, self.period)) > MOST or np.mean(np.diff(self.values) != 0) < MOST)

    def longest_step(self, sample_time: float) -> float:
        """A longer step is a gap."""
        if len(self.time) < 2:
            return 0.0
        jitter = np.quantile(np.abs(np.diff(self.time) - self.period), 0.75)
        return float(min(LONGEST_ORDINARY * self.period + 4 * jitter, max(1.75 * self.period, JITTER * sample_time)))

    def stretches(self) -> list["Series"]:
        """Split where the clock jumps back. Two messages that only swapped places are put in order."""
        steps = np.diff(self.time)
        pieces = []
        cuts = np.flatnonzero(steps < -LONGEST_ORDINARY * np.nan_to_num(self.period)) + 1
        for rows in np.split(np.arange(len(self.time)), cuts):
            ordered = rows[np.argsort(self.time[rows], kind="stable")]
            time, values, _ = merged_duplicates(self.time[ordered], self.values[ordered])
            pieces.append(Series(time, values, self.order[rows]))
        return pieces

    def at(self, grid: Array, sample_time: float) -> Array:
        """A state: the sample of that instant, or else a line between two that no gap separates."""
        before, nearest, after = _neighbors(grid, self.time)
        early = grid - self.time[before]
        late = self.time[after] - grid
        exact = np.abs(self.time[nearest] - grid) <= JITTER * np.fmin(self.period, sample_time)
        between = (early > 0) & (late > 0) & (early + late <= self.longest_step(sample_time))
        with np.errstate(all="ignore"):
            line = (self.values[before] * late + self.values[after] * early) / (early + late)
        return np.where(exact, self.values[nearest], np.where(between, line, np.nan))

    def over(self, grid: Array, sample_time: float) -> tuple[Array, Array]:
        """A held input's mean from each grid time to the next, and whether it changed on the way."""
        edges = np.r_[grid, grid[-1] + sample_time]
        time = _snapped(self.time, edges, JITTER * np.fmin(self.period, sample_time))
        values = self.values
        if self.periodic:  # its silence is a gap, not a hold
            silent = np.flatnonzero(np.diff(self.time, append=np.inf) > self.longest_step(sample_time))
            ends = _snapped(
                self.time[silent] + self.period, edges, (LONGEST_ORDINARY - 1) * min(self.period, sample_time)
            )
            time = np.insert(time, silent + 1, ends)
            values = np.insert(values, silent + 1, np.nan)
        time = np.maximum.accumulate(time)
        cuts = np.union1d(edges, time[(time > edges[0]) & (time < edges[-1])])
        held = np.r_[np.nan, values][np.searchsorted(time, cuts[:-1], side="right")]
        starts = np.searchsorted(cuts, grid)
        with np.errstate(invalid="ignore"):
            low = np.minimum.reduceat(held, starts)
            high = np.maximum.reduceat(held, starts)
            mean = np.add.reduceat(held * np.diff(cuts), starts) / np.diff(edges)
        return np.where(low == high, low, mean), low < high


def _neighbors(time: Array, among: Array) -> tuple[Array, Array, Array]:
    """For each time, the indices into the sorted `among` of the one before, the nearest and the one after."""
    after = np.clip(np.searchsorted(among, time), 0, len(among) - 1)
    before = np.maximum(after - 1, 0)
    return before, np.where(np.abs(time - among[before]) < np.abs(among[after] - time), before, after), after


def _snapped(time: Array, onto: Array, within: float) -> Array:
    nearest = onto[_neighbors(time, onto)[1]]
    return np.where(np.abs(nearest - time) <= within, nearest, time)


def resampled(network: Network, series: list[Series], notes: list[str]) -> Log:
    """The log of `series`, one for each of `network.signals`, at the network's sample time. `notes` gains warnings."""
    sample_time = network.sample_time
    labels = ["/".join(signal) for signal in network.signals]
    states = [row for row, signal in enumerate(network.signals) if network.kind_of(signal) == "state"]
    inputs = [row for row, signal in enumerate(network.signals) if network.kind_of(signal) == "input"]
    slowest = max(states, key=lambda row: np.nan_to_num(series[row].period, nan=np.inf))
    if np.isnan(series[slowest].period):
        raise BadInput(f"{labels[slowest]} has no two samples with different time stamps")
    own_rate = matches_sample_time(series[slowest].period, sample_time, labels[slowest], notes)
    stretches = [one.stretches() for one in series]
    blocks = []
    links = []
    averaged = set()
    for index, reference in enumerate(stretches[slowest]):
        current = [
            pieces[index] if len(pieces) == len(stretches[slowest]) else _beside(pieces, reference)
            for pieces in stretches
        ]
        pace = [one for row in inputs if (one := current[row]) and one.period > (1 - RATE_TOLERANCE) * sample_time]
        grid = reference.time if own_rate else _grid(reference, pace[0] if pace else reference, sample_time)
        block = np.full((len(series), len(grid)), np.nan)
        link = np.r_[links_of(grid, sample_time), JUMP]
        for row, one in enumerate(current):
            if one and row in states:
                block[row] = one.at(grid, sample_time)
            elif one:
                block[row], changed = one.over(grid, sample_time)
                if row in inputs and np.any(changed & (link == LINKED)):
                    averaged.add(row)
        blocks.append(block)
        links.append(link)
    if averaged:
        notes.append(
            f"{listing(labels[row] for row in sorted(averaged))} changed within a sample; the mean was used, and "
            "the error counts as noise"
        )
    return Log(network.signals, np.hstack(blocks), np.concatenate(links)[:-1], notes)


def _beside(pieces: list[Series], reference: Series) -> Series | None:
    """The stretch that was recorded along with `reference`, if any."""
    shared = [np.sum((piece.order >= reference.order[0]) & (piece.order <= reference.order[-1])) for piece in pieces]
    return pieces[int(np.argmax(shared))] if max(shared) else None


def _grid(reference: Series, pace: Series, sample_time: float) -> Array:
    """Sample times where there are data, in phase with `pace` and moved onto stamps that are close."""
    if pace is not reference and pace.periodic and pace.period < (1 + RATE_TOLERANCE) * sample_time:
        grid = pace.time  # a controller ran at this rate, and its clock may drift
    else:
        grid = pace.time[0] + sample_time * np.unique(np.round((reference.time - pace.time[0]) / sample_time))
    return np.unique(_snapped(grid, reference.time, JITTER * np.fmin(reference.period, sample_time)))

"""How far each logged command moves each output, whatever their names say."""

from collections.abc import Sequence

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._drafting.channels import Channel
from dhinf_ros._identification.statistics.lagged import (
    MOST_ROWS,
    LinearRegression,
    lag_count,
    lagged_regression,
    whole_rows,
)
from dhinf_ros._logs.time.resampling import finite

_TOGETHER = 12  # commands in one regression
_SAMPLES = 30  # after a step; about as long as a loop takes to answer
_OWN_MOTION = 0.5  # of a command's power; with less, as under one timer, a regression gives its effect to others
_LEAST = 1e-3  # so that a product of effects is never zero


def effects_of(commands: Sequence[Channel], outputs: Sequence[Channel]) -> Array:
    """As (outputs, commands): the most that a step of the command's spread soon moves the output, in its spread."""
    effects = np.full((len(outputs), len(commands)), _LEAST)
    for row, output in enumerate(outputs):
        times = output.series.time[:MOST_ROWS] + output.period / 4
        for first in range(0, len(commands), _TOGETHER):
            held = [_held(command, times) for command in commands[first : first + _TOGETHER]]
            effects[row, first : first + _TOGETHER] += _step_sizes(np.array([output.series.values[:MOST_ROWS], *held]))
    return effects


def moved_apart(commands: Sequence[Channel], output: Channel) -> Array:
    """For each command, whether so much of its motion is its own that its effect can be told from the others'."""
    times = output.series.time[:MOST_ROWS] + output.period / 4
    held = np.array([_held(command, times) for command in commands]).clip(-1e100, 1e100)
    held = held[:, np.isfinite(held).all(axis=0)]
    if held.shape[1] <= len(commands):
        return np.zeros(len(commands), dtype=bool)
    held -= held.mean(axis=1, keepdims=True)
    held /= np.linalg.norm(held, axis=1, keepdims=True) + 1e-300
    own_shares = 1 / np.linalg.inv(LinearRegression(held).gram).diagonal()
    return np.asarray(own_shares > _OWN_MOTION)


def distance_of(command: Channel, output: Channel) -> float:
    """The mean distance of an output from the command in force; infinite if they have no time in common."""
    distances = finite(np.abs(output.series.values[:MOST_ROWS] - _held(command, output.series.time[:MOST_ROWS])))
    return float(distances.mean()) if len(distances) else np.inf


def _held(command: Channel, times: Array) -> Array:
    """The command in force at these times, or NaN before the first."""
    has_value = np.isfinite(command.series.values) & np.isfinite(command.series.time)
    order = np.argsort(command.series.time[has_value], kind="stable")
    before = np.searchsorted(command.series.time[has_value][order], times) - 1
    return np.asarray(np.r_[command.series.values[has_value][order], np.nan][before])


def _step_sizes(signals: Array) -> Array:
    """From a regression of the first of the `signals` (count, samples) on the past of all, for each of the others."""
    lags = lag_count(signals.shape[1] // 2, len(signals))
    rows = whole_rows(signals, np.ones(signals.shape[1] - 1, dtype=bool), signals[:1], lags)
    if len(rows) < 2 * lags * len(signals):
        return np.zeros(len(signals) - 1)
    signals = signals.clip(-1e100, 1e100)
    signals = signals - signals[:, rows].mean(axis=1, keepdims=True)
    spread = signals[:, rows].std(axis=1, keepdims=True)
    signals /= np.where(spread, spread, np.inf)
    regression = lagged_regression(signals, rows, dict.fromkeys(range(len(signals)), range(lags)))
    own, *driving = regression.coefficients(signals[0, rows + 1])[:-1].reshape(len(signals), lags)
    pushes = np.cumsum(driving, axis=1)
    moves = np.zeros((lags + _SAMPLES, len(driving)))
    for sample in range(_SAMPLES):
        moves[lags + sample] = own @ moves[sample : lags + sample][::-1] + pushes[:, min(sample, lags - 1)]
    return np.asarray(np.nan_to_num(np.abs(moves).max(axis=0), posinf=0))

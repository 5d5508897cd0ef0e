"""Giving logs that met different steady loads one offset, so that they can be pooled."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dhinf_ros._data.transitions import LINKED, Log, pooled
from dhinf_ros._identification.statistics.lagged import LinearRegression, lag_count, lagged, whole_rows
from dhinf_ros._network.model import Signal


def pooled_level(logs: Sequence[Log], outputs: Sequence[Signal]) -> Log:
    """One data set, in which constants are added to each log's signals until it has the last one's offsets.

    Equal means give that but for the logs' ends. A regression for these `outputs`, with a constant for each log,
    gives the rest. They must include the neighbours' outputs, as a fit on many lags mixes their equations in.
    """
    signals = logs[-1].signals
    means = [np.nanmean(log.of(signals), axis=1, keepdims=True) for log in logs]
    whole = pooled(
        [replace(log, signals=signals, values=log.of(signals) - mean) for log, mean in zip(logs, means, strict=True)]
    )
    spread = np.nanstd(whole.values, axis=1, keepdims=True) + 1e-300
    values = whole.values / spread
    in_log = np.repeat(np.eye(len(logs)), [log.values.shape[1] for log in logs], axis=1)

    lags = lag_count(values.shape[1], len(signals))
    own = [signals.index(output) for output in outputs]
    rows = whole_rows(values, whole.links == LINKED, values[own], lags)
    regression = LinearRegression(np.vstack([*lagged(values, rows, range(lags)), in_log[:, rows]]))
    fitted = regression.coefficients(values[own][:, rows + 1])
    of_past, offsets = np.hsplit(fitted, [len(signals) * lags])
    at_rest = np.eye(len(signals))[own] - of_past.reshape(len(own), len(signals), lags).sum(axis=2)
    shifts = np.linalg.pinv(at_rest) @ (offsets[:, -1:] - offsets)
    return replace(whole, values=(values + shifts @ in_log) * spread + means[-1])

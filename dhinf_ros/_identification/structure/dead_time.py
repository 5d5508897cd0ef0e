"""How late each subsystem's inputs act on one subsystem, from a long autoregression."""

import numpy as np

from dhinf_ros._arrays import Array, triangle
from dhinf_ros._data.neighborhood import NeighborhoodLog

LONGEST = 30
"""The longest dead time that is looked for, in samples."""

_LAGS = 6
_CLEAR, _NO_EFFECT, _TOO_EARLY = 1e-6, 1e-3, 0.02  # significance levels


def dead_times(around: NeighborhoodLog, names: list[str]) -> dict[str, int | None]:
    """For each of these subsystems, the samples before its inputs show an effect; None if they never do."""
    from scipy.special import fdtrc

    inputs = [index for index, kind in enumerate(around.kinds) if kind == "input"]
    others = [index for index in range(len(around.signals)) if index not in inputs]
    budget = len(around.rows) // 4
    lags = max(1, min(_LAGS, budget // (2 * len(around.signals))))
    span = max(1, min(LONGEST + lags, around.reach + 1, (budget - lags * len(others)) // max(len(inputs), 1)))
    around = around.settled(max(span, lags) - 1)
    rows = [around.lagged(signal, range(span)) for signal in inputs]
    rows += [around.lagged(signal, range(lags)) for signal in others]
    Z, X = np.vstack([*rows, np.ones(len(around.rows))]), around.following
    freedom = Z.shape[1] - len(Z)
    if freedom < 5:
        return dict.fromkeys(names, 0)
    inverse = np.linalg.inv(Z @ Z.T + 1e-11 * Z.shape[1] * np.eye(len(Z)))
    M = X @ Z.T @ inverse
    variances = np.sum((X - M @ Z) ** 2, axis=1) / freedom + 1e-14

    found: dict[str, int | None] = {}
    for name in names:
        own = [inputs.index(signal) for signal in around.inputs_of(name)]
        if not own:
            found[name] = None
            continue
        # In the order of the lags, a Cholesky factor gives the Wald statistic of every first few at once.
        columns = (np.arange(span)[:, None] + span * np.array(own)).ravel()
        values, vectors = np.linalg.eigh(inverse[np.ix_(columns, columns)])
        root = triangle((vectors * np.sqrt(np.maximum(values, 1e-16 * values[-1]))).T).T
        statistics = np.cumsum(np.linalg.solve(root, M[:, columns].T) ** 2 / variances, axis=0).max(axis=1)
        counts = len(own) * np.arange(1, span + 1)
        chances = around.n * fdtrc(counts, freedom, statistics[counts - 1] / counts)
        each = around.n * fdtrc(len(own), freedom, np.diff(statistics[counts - 1], prepend=0).clip(0) / len(own))
        found[name] = None if chances.min() > _NO_EFFECT else _onset(chances, each)
    return found


def _onset(chances: Array, each: Array) -> int:
    """From the chances of all lags up to each, and of each alone.

    Among many lags one may stand out by luck, so this starts from a clear effect. That often begins with a weak
    one, so it then steps back for as long as there is any sign.
    """
    onset = int(np.argmax(chances <= max(_CLEAR, chances.min())))
    while onset and each[onset - 1] < _TOO_EARLY:
        onset -= 1
    return onset

"""Whether a log can show what the inputs do at all."""

import numpy as np

from dhinf_ros._data.neighborhood import NeighborhoodLog
from dhinf_ros._identification.statistics.significance import beyond, explained

_LAGS = 4
_EXACT = 1e-8  # share of an input's own news that the outputs may leave unexplained
_NO_EFFECT = 0.01  # significance level
_ENOUGH = 5000  # transitions


def inputs_from_feedback(around: NeighborhoodLog, name: str) -> list[str]:
    """The subsystem's inputs that its past and the outputs determine. Then cause and effect cannot be told apart."""
    around = around.newest(_ENOUGH).settled(_LAGS)
    states = [around.lagged(signal, range(_LAGS + 1)) for signal, kind in enumerate(around.kinds) if kind == "state"]
    if len(around.rows) < 3 * (_LAGS + 1) * (len(states) + 1):
        return []
    found = []
    for signal in around.inputs_of(name):
        now, *past = around.lagged(signal, range(_LAGS + 1))
        own = np.vstack([np.ones(len(now)), *past])
        news, left = (np.sum(beyond(basis, now) ** 2) for basis in (own, np.vstack([own, *states])))
        if left < _EXACT * news and news > 1e-6 * len(now):
            found.append(around.signals[signal][1])
    return found


def responds(around: NeighborhoodLog, longest_delay: int) -> bool | None:
    """Whether any input around a subsystem moves any of its outputs. None if the log is too short to tell."""
    around = around.newest(_ENOUGH)
    inputs = [signal for signal, kind in enumerate(around.kinds) if kind == "input"]
    span = min(longest_delay + _LAGS, around.reach + 1, len(around.rows) // (4 * len(around.signals)))
    if span < 1:
        return None
    if not inputs:
        return False
    around = around.settled(span - 1)
    past = [around.lagged(signal, range(min(span, _LAGS))) for signal in range(around.n)]
    basis = np.vstack([np.ones(len(around.rows)), *past])
    extra = beyond(basis, np.array([around.lagged(signal, range(span)) for signal in inputs]))
    residuals, freedom = beyond(basis, around.following), len(around.rows) - len(basis)
    chances = [explained(residuals, extra[:, :lags], freedom)[1].min() for lags in {1, min(span, _LAGS), span}]
    return bool(min(chances) * len(chances) * len(inputs) < _NO_EFFECT)

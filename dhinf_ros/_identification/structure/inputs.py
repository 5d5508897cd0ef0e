"""What a log shows of the inputs: whether they act at all, and how late."""

from collections.abc import Iterator, Mapping

import numpy as np

from dhinf_ros import _thresholds
from dhinf_ros._arrays import Array, spans, triangle
from dhinf_ros._data.neighborhood import NeighborhoodLog
from dhinf_ros._data.transitions import Transitions
from dhinf_ros._identification.statistics.regressors import Transients, beyond, explained

_LAGS = 4
_ENOUGH = 5000  # transitions
_ONSET_LAGS = 6
_SMOOTH_LAGS = 12  # enough to continue six sines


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
        if left < _thresholds.ONLY_FEEDBACK * news and news > 1e-6 * len(now):
            found.append(around.signals[signal][1])
    return found


def inputs_from_neighbors(around: NeighborhoodLog, name: str) -> list[str]:
    """The subsystem's inputs that the neighbours' inputs and the outputs all but determine, in the same sample."""
    around, own = around.newest(_ENOUGH), around.inputs_of(name)
    now = around.values[:, around.rows]
    states = [signal for signal, kind in enumerate(around.kinds) if kind == "state"]
    theirs = [signal for signal, kind in enumerate(around.kinds) if kind == "input" and signal not in own]
    if not (own and theirs) or len(around.rows) < 3 * len(now):
        return []
    constant = np.ones(len(around.rows))
    news, left = (
        np.sum(beyond(np.vstack([constant, now[known]]), now[own]) ** 2, axis=1) for known in (states, states + theirs)
    )
    return [around.signals[own[place]][1] for place in np.flatnonzero(left < _thresholds.NEARLY_DEPENDENT**2 * news)]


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
    return bool(min(chances) * len(chances) * len(inputs) < _thresholds.ANY_EFFECT)


def effect_chances(data: Transitions, groups: Mapping[str, Array]) -> Iterator[tuple[str, float]]:
    """For each group of further regressors, the chance of its effect beside all the others."""
    transients = Transients(data.age, [member.memory.bank for member in data.regressor.members])
    common = transients.removed(np.vstack([np.ones(data.count), data.Z, data.exogenous]))
    left = beyond(common, transients.removed(np.vstack([*groups.values(), data.following])))
    further, residuals = np.split(left, [len(left) - len(data.following)])
    for name, span in zip(groups, spans(map(len, groups.values())), strict=True):
        rest = np.delete(further, span, axis=0)
        if (freedom := data.count - len(common) - len(rest) - transients.spent) > 0:
            own, target = beyond(rest, further[span]), beyond(rest, residuals)
            yield name, float(explained(target, own[None], freedom)[1][0])


def dead_times(around: NeighborhoodLog, names: list[str]) -> dict[str, int | None]:
    """For each of these subsystems, the samples before its inputs show an effect; None if they never do."""
    from scipy.special import fdtrc

    inputs = [index for index, kind in enumerate(around.kinds) if kind == "input"]
    others = [index for index in range(len(around.signals)) if index not in inputs]
    budget = len(around.rows) // 4
    lags = max(1, min(_ONSET_LAGS, budget // (2 * len(around.signals))))
    span = max(
        1,
        min(
            _thresholds.LONGEST_DEAD_TIME + lags, around.reach + 1, (budget - lags * len(others)) // max(len(inputs), 1)
        ),
    )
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
        if is_smooth(around, name):
            found[name] = _best_lag(around, around.inputs_of(name), lags, span)
            continue
        # In the order of the lags, a Cholesky factor gives the Wald statistic of every first few at once.
        columns = (np.arange(span)[:, None] + span * np.array(own)).ravel()
        values, vectors = np.linalg.eigh(inverse[np.ix_(columns, columns)])
        root = triangle((vectors * np.sqrt(np.maximum(values, 1e-16 * values[-1]))).T).T
        statistics = np.cumsum(np.linalg.solve(root, M[:, columns].T) ** 2 / variances, axis=0).max(axis=1)
        counts = len(own) * np.arange(1, span + 1)
        chances = around.n * fdtrc(counts, freedom, statistics[counts - 1] / counts)
        each = around.n * fdtrc(len(own), freedom, np.diff(statistics[counts - 1], prepend=0).clip(0) / len(own))
        found[name] = None if chances.min() > _thresholds.SOME_ONSET else _onset(chances, each)
    return found


def is_smooth(around: NeighborhoodLog, name: str) -> bool:
    """Whether each of its inputs follows from its own past. Any lag can then stand in for the first that acts."""
    around = around.newest(_ENOUGH).settled(_SMOOTH_LAGS)
    if len(around.rows) < 4 * _SMOOTH_LAGS:
        return False
    for signal in around.inputs_of(name):
        now, *past = around.lagged(signal, range(_SMOOTH_LAGS + 1))
        if np.sum(beyond(np.vstack([np.ones(len(now)), *past]), now) ** 2) > _thresholds.ONLY_TONES * (now @ now):
            return False
    return True


def _best_lag(around: NeighborhoodLog, inputs: list[int], lags: int, span: int) -> int:
    """The one lag of the `inputs`, below `span`, that explains most beside the other signals' `lags`."""
    others = [around.lagged(signal, range(lags)) for signal in range(len(around.signals)) if signal not in inputs]
    basis = np.vstack([np.ones(len(around.rows)), *others])
    delays = range(min(span, _thresholds.LONGEST_DEAD_TIME + 1))
    tried = np.stack([around.lagged(signal, delays) for signal in inputs], axis=1)
    shares, _ = explained(beyond(basis, around.following), beyond(basis, tried), len(around.rows) - len(basis))
    return int(np.argmax(shares))


def _onset(chances: Array, each: Array) -> int:
    """From the chances of all lags up to each, and of each alone.

    Among many lags one may stand out by luck, so this starts from a clear effect. That often begins with a weak
    one, so it then steps back for as long as there is any sign.
    """
    onset = int(np.argmax(chances <= max(_thresholds.CLEAR_ONSET, chances.min())))
    while onset and each[onset - 1] < _thresholds.EARLIER_ONSET:
        onset -= 1
    return onset

"""What a log shows of the inputs: whether they act at all, and how late."""

from collections.abc import Iterator, Mapping

import numpy as np

from dhinf_ros import _thresholds
from dhinf_ros._arrays import Array, spans, triangle
from dhinf_ros._data.neighborhood import NeighborhoodLog
from dhinf_ros._data.transitions import Transitions
from dhinf_ros._identification.statistics.lagged import (
    LAGS,
    MOST_ROWS,
    ROWS_PER_TERM,
    lag_count,
    lagged,
    lagged_regression,
)
from dhinf_ros._identification.statistics.regressors import Transients, beyond, explained
from dhinf_ros._network.drift import Drift, steadied


def inputs_from_feedback(around: NeighborhoodLog, name: str) -> list[str]:
    """The subsystem's inputs that its past and the outputs determine. Then cause and effect cannot be told apart."""
    states = _of_kind(around, "state")
    lags = lag_count(len(around.rows), len(states) + 1)
    around = around.newest(MOST_ROWS).settled(lags)
    if len(around.rows) < ROWS_PER_TERM * LAGS:
        return []
    found = []
    for signal in around.inputs_of(name):
        past = {signal: range(1, lags + 1)}
        innovation = _unexplained(around, signal, past)
        left = _unexplained(around, signal, past | dict.fromkeys(states, range(lags + 1)))
        if left < _thresholds.ONLY_FEEDBACK * innovation and innovation > 1e-6:
            found.append(around.signals[signal][1])
    return found


def inputs_from_neighbors(around: NeighborhoodLog, name: str) -> list[str]:
    """The subsystem's inputs that the neighbours' inputs and the outputs all but determine, in the same sample."""
    own = around.inputs_of(name)
    states = dict.fromkeys(_of_kind(around, "state"), range(1))
    theirs = {signal: range(1) for signal in _of_kind(around, "input") if signal not in own}
    if not theirs or len(around.rows) < ROWS_PER_TERM * len(around.signals):
        return []
    share = _thresholds.NEARLY_DEPENDENT**2
    copied = [
        one for one in own if _unexplained(around, one, states | theirs) < share * _unexplained(around, one, states)
    ]
    return [around.signals[signal][1] for signal in copied]


def is_smooth(around: NeighborhoodLog, name: str) -> bool:
    """Whether each of its inputs follows from its own past. Any lag can then stand in for the first that acts."""
    past = range(1, 2 * LAGS + 1)  # two lags continue one sine
    around = around.newest(MOST_ROWS).settled(len(past))
    if len(around.rows) < ROWS_PER_TERM * len(past):
        return False
    return all(_unexplained(around, one, {one: past}) <= _thresholds.ONLY_TONES for one in around.inputs_of(name))


def responds(around: NeighborhoodLog, longest_delay: int) -> bool | None:
    """Whether any input around a subsystem moves any of its outputs. None if the log is too short to tell."""
    around = around.newest(MOST_ROWS)
    inputs = _of_kind(around, "input")
    span = min(longest_delay + LAGS, around.reach + 1, len(around.rows) // (ROWS_PER_TERM * len(around.signals)))
    if span < 1:
        return None
    if not inputs:
        return False
    around = around.settled(span - 1)
    lags = min(span, LAGS)
    regression = lagged_regression(around.values, around.rows, dict.fromkeys(range(around.n), range(lags)))
    groups = lagged(around.values[inputs], around.rows, range(span))
    chances = [regression.f_test(around.following, groups[:, :count])[1].min() for count in {1, lags, span}]
    return bool(min(chances) * len(chances) * len(inputs) < _thresholds.ANY_EFFECT)


def effect_chances(data: Transitions, groups: Mapping[str, Array], drift: Drift) -> Iterator[tuple[str, float]]:
    """For each group of further regressors, the chance of its effect beside all the others.

    The `groups` have passed the filter of the `drift`, and the `data` have not.
    """
    transients = Transients(data.age, [member.memory.bank for member in data.regressor.members], drift)
    regressors = steadied(np.vstack([data.Z, data.exogenous]), drift)
    common = transients.removed(np.vstack([np.ones(data.count), regressors]))
    left = beyond(common, transients.removed(np.vstack([*groups.values(), steadied(data.following, drift)])))
    further, residuals = np.split(left, [len(left) - len(data.following)])
    for name, span in zip(groups, spans(map(len, groups.values())), strict=True):
        rest = np.delete(further, span, axis=0)
        if (freedom := data.count - len(common) - len(rest) - transients.spent) > 0:
            _, (chance,) = explained(beyond(rest, residuals), beyond(rest, further[span])[None], freedom)
            yield name, float(chance)


def dead_times(around: NeighborhoodLog, names: list[str]) -> dict[str, int | None]:
    """For each of these subsystems, the samples before its inputs show an effect; None if they never do.

    The outputs are regressed on many lags of every input, and on the usual lags of the other signals.
    """
    from scipy.special import fdtrc

    inputs = _of_kind(around, "input")
    lags = lag_count(len(around.rows) // 2, len(around.signals))
    usual = {signal: range(lags) for signal in range(len(around.signals)) if signal not in inputs}
    spare = (len(around.rows) // 4 - lags * len(usual)) // max(len(inputs), 1)
    span = max(1, min(_thresholds.LONGEST_DEAD_TIME + lags, around.reach + 1, spare))
    around = around.settled(max(span, lags) - 1)
    regression = lagged_regression(around.values, around.rows, dict.fromkeys(inputs, range(span)) | usual)
    if regression.freedom < ROWS_PER_TERM:
        return dict.fromkeys(names, 0)
    covariance = np.linalg.inv(regression.gram)
    M = regression.coefficients(around.following)
    variances = np.sum(regression.residuals(around.following) ** 2, axis=1) / regression.freedom + 1e-14

    def onset(name: str) -> int | None:
        own = around.inputs_of(name)
        if not own:
            return None
        if is_smooth(around, name):
            return _best_lag(around, own, lags, span)
        # In the order of the lags, a Cholesky factor gives the Wald statistic of every first few at once.
        columns = (np.arange(span)[:, None] + span * np.searchsorted(inputs, own)).ravel()
        values, vectors = np.linalg.eigh(covariance[np.ix_(columns, columns)])
        root = triangle((vectors * np.sqrt(np.maximum(values, 1e-16 * values[-1]))).T).T
        counts = len(own) * np.arange(1, span + 1)
        wald = np.cumsum(np.linalg.solve(root, M[:, columns].T) ** 2 / variances, axis=0).max(axis=1)[counts - 1]
        up_to = around.n * fdtrc(counts, regression.freedom, wald / counts)
        each = around.n * fdtrc(len(own), regression.freedom, np.diff(wald, prepend=0).clip(0) / len(own))
        if up_to.min() > _thresholds.SOME_ONSET:
            return None
        # One of many lags may stand out by luck, so start from a clear effect, and step back while there is any sign.
        lag = int(np.argmax(up_to <= max(_thresholds.CLEAR_ONSET, up_to.min())))
        while lag and each[lag - 1] < _thresholds.EARLIER_ONSET:
            lag -= 1
        return lag

    return {name: onset(name) for name in names}


def _best_lag(around: NeighborhoodLog, inputs: list[int], lags: int, span: int) -> int:
    """The one lag of the `inputs`, below `span`, that explains most beside the other signals' `lags`."""
    others = {signal: range(lags) for signal in range(len(around.signals)) if signal not in inputs}
    tried = lagged(around.values[inputs], around.rows, range(min(span, _thresholds.LONGEST_DEAD_TIME + 1)))
    shares, _ = lagged_regression(around.values, around.rows, others).f_test(around.following, tried.swapaxes(0, 1))
    return int(np.argmax(shares))


def _of_kind(around: NeighborhoodLog, kind: str) -> list[int]:
    return [signal for signal, own in enumerate(around.kinds) if own == kind]


def _unexplained(around: NeighborhoodLog, signal: int, lags: Mapping[int, range]) -> float:
    """The share of a signal's power that a regression on these `lags` leaves."""
    regression = lagged_regression(around.values, around.rows, lags)
    return float(np.mean(regression.residuals(around.values[signal, around.rows]) ** 2))

"""Learning how fast an actuator can move. A linear fit takes a rate limit for a lag, which small moves do not have."""

import numpy as np

from dhinf_ros import _thresholds
from dhinf_ros._arrays import Array
from dhinf_ros._identification.screening.nonlinearity import changes_matter
from dhinf_ros._identification.screening.predictor import Predictor
from dhinf_ros._network.actuator_map import ActuatorMap, slewed

_SLOWEST = 0.01  # of the largest step in the log
_TRIALS = 9
_ROUNDS = 3  # each narrows the search four times, which leaves the rate within 2%


def learned_rate(predictor: Predictor, signal: int, commands: Array) -> ActuatorMap | None:
    """A straight map with a rate limit, if one explains the errors of the prediction.

    Args:
        signal: One of the predictor's inputs.
        commands: That input in the user's units, as (samples,).
    """
    if not (predictor.acts(signal) and changes_matter(predictor, signal)):
        return None
    u = np.where(predictor.known[signal], predictor.values[signal], np.nan)
    others = predictor.regressors(without=signal)
    outputs = predictor.values[: predictor.n, predictor.rows] / predictor.noise[:, None]

    def squares(rate: float) -> float:
        Z = np.vstack([others, predictor.lagged(signal, np.nan_to_num(slewed(u, rate)))])
        return float(np.sum((outputs - np.linalg.lstsq(Z @ Z.T, Z @ outputs.T, rcond=1e-12)[0].T @ Z) ** 2))

    largest = float(np.nanmax(np.abs(np.diff(u))))
    low, high = _SLOWEST * largest, largest
    for _ in range(_ROUNDS):
        rates = np.geomspace(low, high, _TRIALS)
        left = list(map(squares, rates))
        best = int(np.argmin(left))
        low, high = rates[max(best - 1, 0)], rates[min(best + 1, _TRIALS - 1)]
    ratio = squares(largest) / max(left[best], 1e-300)
    if outputs.size * np.log(ratio) < _thresholds.BEYOND_DOUBT or ratio < 1 + _thresholds.WORTH_TELLING:
        return None
    ends = [float(np.nanmin(commands)), float(np.nanmax(commands))]
    return ActuatorMap(commands=ends, acts=ends, rate=float(f"{rates[best] * predictor.spread[signal]:.3g}"))

"""Learning how an actuator trails its command: by a rate limit, or by backlash.

A linear fit takes either for a lag, which the plant does not have.
"""

import numpy as np

from dhinf_ros import _thresholds
from dhinf_ros._arrays import Array
from dhinf_ros._identification.screening.nonlinearity import changes_matter
from dhinf_ros._identification.screening.predictor import ROUNDS, Predictor
from dhinf_ros._identification.statistics.lagged import LinearRegression, lagged
from dhinf_ros._network.actuator_map import ActuatorMap, trailing

_SMALLEST = 0.01  # of the largest step in the log
_TRIALS = 7  # in each round, which narrows the search three times


def learned_trailing(predictor: Predictor, signal: int, commands: Array) -> ActuatorMap | None:
    """A straight map with a rate limit or with backlash, if one explains the errors of the prediction.

    Args:
        signal: One of the predictor's inputs.
        commands: That input in the user's units, as (samples,).
    """
    if not changes_matter(predictor, signal):
        return None
    u = np.where(predictor.known[signal], predictor.values[signal], np.nan)
    fit = predictor.fit
    others = predictor.regression(without=signal)
    outputs = others.residuals(predictor.values[: predictor.n, fit.rows] / fit.noise[:, None])

    def squares(trait: str, size: float | None) -> float:
        places = lagged(np.nan_to_num(trailing(u, **{trait: size})), fit.rows, predictor.lags[signal])
        return float(np.sum(LinearRegression(others.residuals(places)).residuals(outputs) ** 2))

    def least(trait: str) -> tuple[float, float, str]:
        high = float(np.nanmax(np.abs(np.diff(u))))
        low = _SMALLEST * high
        for _ in range(ROUNDS):
            sizes = np.geomspace(low, high, _TRIALS).tolist()
            costs = [squares(trait, size) for size in sizes]
            best = int(np.argmin(costs))
            low = sizes[max(best - 1, 0)]
            high = sizes[min(best + 1, _TRIALS - 1)]
        return costs[best], sizes[best], trait

    left, size, trait = min(least("rate"), least("backlash"))
    if squares(trait, None) <= left * max(np.exp(_thresholds.DECISIVE / outputs.size), 1 + _thresholds.WORTH_TELLING):
        return None
    ends = [float(np.nanmin(commands)), float(np.nanmax(commands))]
    return ActuatorMap(commands=ends, acts=ends, **{trait: float(f"{size * predictor.spread[signal]:.3g}")})

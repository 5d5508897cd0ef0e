"""Learning how an actuator trails its command: by a rate limit, or by backlash.

A linear fit takes either for a lag, which the plant does not have.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from dhinf_ros import _thresholds
from dhinf_ros._arrays import Array
from dhinf_ros._identification.screening.nonlinearity import changes_matter
from dhinf_ros._identification.screening.predictor import Predictor
from dhinf_ros._network.actuator_map import ActuatorMap, trailing

_SMALLEST = 0.01  # of the largest step in the log
_TRIALS = 9
_ROUNDS = 3  # each narrows the search four times, which leaves the size within 2%


def learned_trailing(predictor: Predictor, signal: int, commands: Array) -> ActuatorMap | None:
    """A straight map with a rate limit or with backlash, if one explains the errors of the prediction.

    Args:
        signal: One of the predictor's inputs.
        commands: That input in the user's units, as (samples,).
    """
    if not (predictor.acts(signal) and changes_matter(predictor, signal)):
        return None
    u = np.where(predictor.known[signal], predictor.values[signal], np.nan)
    others = predictor.regressors(without=signal)
    outputs = predictor.values[: predictor.n, predictor.rows] / predictor.noise[:, None]

    def squares(trait: str, size: float | None) -> float:
        Z = np.vstack([others, predictor.lagged(signal, np.nan_to_num(trailing(u, **{trait: size})))])
        return float(np.sum((outputs - np.linalg.lstsq(Z @ Z.T, Z @ outputs.T, rcond=1e-12)[0].T @ Z) ** 2))

    largest_step = float(np.nanmax(np.abs(np.diff(u))))
    left, size, trait = min((*_least(partial(squares, trait), largest_step), trait) for trait in ("rate", "backlash"))
    ratio = squares(trait, None) / max(left, 1e-300)
    if outputs.size * np.log(ratio) < _thresholds.BEYOND_DOUBT or ratio < 1 + _thresholds.WORTH_TELLING:
        return None
    ends = [float(np.nanmin(commands)), float(np.nanmax(commands))]
    return ActuatorMap(commands=ends, acts=ends, **{trait: float(f"{size * predictor.spread[signal]:.3g}")})


def _least(cost: Callable[[float], float], largest: float) -> tuple[float, float]:
    """The least cost of a size up to the `largest`, and that size."""
    low, high = _SMALLEST * largest, largest
    for _ in range(_ROUNDS):
        sizes = np.geomspace(low, high, _TRIALS).tolist()
        costs = list(map(cost, sizes))
        best = int(np.argmin(costs))
        low, high = sizes[max(best - 1, 0)], sizes[min(best + 1, _TRIALS - 1)]
    return costs[best], sizes[best]

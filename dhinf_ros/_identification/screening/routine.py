"""How much of a log is an experiment on an input, and not routine control.

Under feedback an input's level follows the load and the set point, and its peaks mark their changes. A fit then takes
a bend in the input's effect for those, which it does not know. Only moves that no feedback explains test the actuator.
"""

import numpy as np

from dhinf_ros import _thresholds
from dhinf_ros._identification.screening.predictor import Predictor
from dhinf_ros._identification.statistics.lagged import LAGS, lagged, lagged_regression

_MOVE = 0.03  # of the input's range in the log; a smaller one stays within the narrowest piece of a map
_ROUNDING = 1e-6  # spreads


def experimental_share(predictor: Predictor, signal: int) -> float:
    """That of the fitted rows which follow a move of this input's own. It is 1 where no feedback acts between those."""
    values = predictor.values
    rows = predictor.fit.rows[predictor.known[:, predictor.fit.rows][list(predictor.lags)].all(axis=0)]
    count = min(LAGS, predictor.span)
    past = {signal: range(1, count + 1)}
    others = [one for one in predictor.lags if one != signal and one not in predictor.inputs]
    own = lagged_regression(values, rows, past | dict.fromkeys(others, range(count))).residuals(values[signal, rows])
    moves = np.abs(own) > _MOVE * np.ptp(values[signal, rows])
    follows = np.convolve(moves, np.ones(count))[: len(rows)] > 0
    quiet = rows[~follows]
    if len(quiet) < len(rows) / 2:
        return 1.0
    alone = lagged_regression(values, quiet, past)
    if alone.residuals(values[signal, quiet]).std() < _ROUNDING:
        return 1.0
    answers = np.vstack(list(lagged(values[others], quiet, range(count))))
    _, (chance,) = alone.f_test(values[signal, quiet][None], answers[None])
    return float(follows.mean()) if chance < _thresholds.FALSE_REFUTATIONS else 1.0

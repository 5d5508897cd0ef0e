"""Testing a fit against the past: a model that holds all of the state leaves a residual that nothing predicts."""

from dataclasses import dataclass

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._logs.transitions import Transitions, ages
from dhinf_ros._network.memory import all_pole
from dhinf_ros._uncertainty.significance import beyond, explained
from dhinf_ros._uncertainty.surroundings import Surroundings
from dhinf_ros._uncertainty.transients import Transients

LAGS = 8
FALSE_ALARMS = 1e-3
"""The chance that a right model of any subsystem of a network is refuted."""

_SLOW_POLES = (0.8, 0.95)
_LONG_ENOUGH = 150  # transitions, for a slow pole to tell more than the lags do
# In a log of fewer time constants, a slow filter on the states seems to predict even white noise (Hurwicz's bias).
_TIME_CONSTANTS = 75
_STATES_AT_ONCE = 6  # in the test of all signals together that bias adds up, so more states need a longer log
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Leftover:
    """The `share` of a residual's power that the past of `signal` predicts. A right model does so by `chance`."""

    chance: float = 1.0
    share: float = 0.0
    signal: str = ""

    def refutes(self, subsystems: int) -> bool:
        return self.chance < FALSE_ALARMS / subsystems

    def __str__(self) -> str:
        return f"the past of {self.signal} predicts {100 * self.share:.2g}% of the residual's power"


def leftover(around: Surroundings, data: Transitions, noise: Array | None = None) -> Leftover:
    """Test the least-squares fit of `data` against each signal's past, and against all of them together.

    `noise` holds the residuals of a fit with coloured noise. The model then includes their own past.
    """
    regressor = data.regressor
    delays = {member.name: member.delay for member in regressor.members}
    longest = max(delays.values())
    spare = (data.count - len(data.labels)) // (3 * len(around.signals))
    lags = max(1, min(LAGS, around.reach + 1 - longest, spare))
    around = around.settled(lags - 1 + longest)
    rows, ours, theirs = np.intersect1d(data.rows, around.rows, assume_unique=True, return_indices=True)
    basis = [np.ones((1, len(rows))), data.Z[:, ours], data.exogenous[:, ours]]
    if noise is not None:
        past = np.zeros((len(noise), around.values.shape[1]))
        past[:, data.rows] = noise
        basis += [past[:, rows - lag] for lag in range(1, lags + 1)]
    transients = Transients(ages(rows), [member.memory.bank for member in regressor.members])
    fitted = transients.removed(np.vstack(basis))
    freedom = len(rows) - len(fitted) - transients.spent
    if freedom < 5:
        return Leftover()

    # A delayed input is tested at the lags after its delay, and at as many of those before.
    shifts = np.array(
        [
            delays.get(owner, 0) * (kind == "input")
            for (owner, _), kind in zip(around.signals, around.kinds, strict=True)
        ]
    )
    looks = shifts[:, None] + np.arange(-min(longest, LAGS), lags)
    extra = around.values[np.arange(len(looks))[:, None, None], rows - np.maximum(looks, 0)[..., None]]
    is_state, together = np.array(around.kinds) == "state", np.ones(extra.shape[:2], dtype=bool)
    if len(rows) > _LONG_ENOUGH:
        slow = [(1 - pole) * all_pole(np.array([1, -pole]), around.values)[:, None, rows] for pole in _SLOW_POLES]
        for pole, rows_of_pole in zip(_SLOW_POLES, slow, strict=True):
            length = len(rows) * (1 - pole) / _TIME_CONSTANTS
            if length < 1:
                rows_of_pole[is_state] = 0
            together = np.column_stack([together, ~is_state | (length >= is_state.sum() / _STATES_AT_ONCE)])
        extra = np.concatenate([extra, *slow], axis=1)
    both = beyond(fitted, transients.removed(np.vstack([around.following[:, theirs], extra.reshape(-1, len(rows))])))
    residuals, extra = both[: around.n], both[around.n :].reshape(extra.shape)
    residuals = residuals[np.abs(residuals).max(axis=1) > _ROUNDING]
    if not len(residuals):
        return Leftover()
    shares, chances = explained(residuals, extra, freedom)
    (joint_share,), (joint,) = explained(residuals, extra[together][None], freedom)
    worst = int(np.lexsort((-shares, chances))[0])
    chance = min(1.0, 2 * joint, 2 * len(chances) * chances[worst])
    if joint < chances[worst] / 1e3 and joint_share > 3 * shares[worst]:
        return Leftover(chance, float(joint_share), "the logged signals")
    return Leftover(chance, float(shares[worst]), "/".join(around.signals[worst]))

"""Testing a fit against the past: a model that holds all of the state leaves a residual that nothing predicts."""

from collections import defaultdict
from collections.abc import Hashable, Mapping
from dataclasses import dataclass

import numpy as np

from dhinf_ros import _thresholds
from dhinf_ros._arrays import Array
from dhinf_ros._data.neighborhood import NeighborhoodLog
from dhinf_ros._data.transitions import Transitions, ages
from dhinf_ros._identification.statistics.lagged import LAGS, lagged
from dhinf_ros._identification.statistics.regressors import Transients, beyond, explained
from dhinf_ros._network.drift import steadied
from dhinf_ros._network.memory import all_pole

_SLOW_POLES = (0.8, 0.95)
_LONG_ENOUGH = 150  # transitions, for a slow pole to tell more than the lags do
# In a log of fewer time constants, a slow filter on the states seems to predict even white noise (Hurwicz's bias).
_TIME_CONSTANTS = 75
_STATES_AT_ONCE = 6  # in the test of all signals together that bias adds up, so more states need a longer log
_ROUNDING = 1e-9
_VALUES_AT_ONCE = 1 << 13

_Logged = tuple[NeighborhoodLog, Transitions]


@dataclass(frozen=True)
class Leftover:
    """The `share` of a residual's power that the past of `signal` predicts. A right model does so by `chance`."""

    chance: float = 1.0
    share: float = 0.0
    signal: str = ""

    def refutes(self, subsystems: int) -> bool:
        return self.chance < _thresholds.FALSE_REFUTATIONS / subsystems

    def __str__(self) -> str:
        return f"the past of {self.signal} predicts {min(100 * self.share, 99):.2g}% of the residual's power"


def leftover(around: NeighborhoodLog, data: Transitions, noise: Array | None = None) -> Leftover:
    """Test the least-squares fit of `data` against each signal's past, and against all of them together.

    `noise` holds the residuals of a fit with coloured noise. The model then includes their own past.
    """
    return _leftovers_of_alike([(around, data)], noise)[0]


def leftovers(subsystems: Mapping[str, _Logged]) -> dict[str, Leftover]:
    """The `leftover` of each subsystem. Short logs of one layout are tested together, which is far quicker."""
    alike: dict[Hashable, list[str]] = defaultdict(list)
    for name, (around, data) in subsystems.items():
        alike[_layout(around, data) if around.values.size < _VALUES_AT_ONCE else name].append(name)
    found: dict[str, Leftover] = {}
    for names in alike.values():
        together = 1 + _VALUES_AT_ONCE // subsystems[names[0]][0].values.size
        for first in range(0, len(names), together):
            some = names[first : first + together]
            found.update(zip(some, _leftovers_of_alike([subsystems[name] for name in some]), strict=True))
    return found


def _layout(around: NeighborhoodLog, data: Transitions) -> Hashable:
    """All that the test depends on, but for the values."""
    members = tuple((member.delay, id(member.memory.bank)) for member in data.regressor.members)
    samples = around.rows.tobytes(), around.age.tobytes(), data.rows.tobytes()
    shapes = around.n, around.values.shape, data.Z.shape, data.exogenous.shape
    return members, samples, shapes, tuple(around.kinds), _delays(around, data), around.drift


def _delays(around: NeighborhoodLog, data: Transitions) -> tuple[int, ...]:
    """For each signal, the samples after which the model lets it act."""
    delays = {member.name: member.delay for member in data.regressor.members}
    signals = zip(around.signals, around.kinds, strict=True)
    return tuple(delays.get(owner, 0) if kind == "input" else 0 for (owner, _), kind in signals)


def _leftovers_of_alike(alike: list[_Logged], noise: Array | None = None) -> list[Leftover]:
    """Arrays have a leading axis of subsystems. `noise` is that of a single one."""
    around, data = alike[0]
    members = data.regressor.members
    longest = max(member.delay for member in members)
    spare = (data.count - len(data.labels)) // (3 * len(around.signals))
    lags = max(1, min(LAGS, around.reach + 1 - longest, spare))
    settled = around.settled(lags - 1 + longest).rows
    rows, columns, _ = np.intersect1d(data.rows, settled, assume_unique=True, return_indices=True)

    basis = [np.ones((len(alike), 1, len(rows)))]
    regressors = [steadied(np.concatenate([one.Z, one.exogenous]), around.drift) for _, one in alike]
    basis.append(np.array(regressors)[..., columns])
    if noise is not None:
        past = np.zeros((1, len(noise), around.values.shape[1]))
        past[..., data.rows] = noise
        basis.append(lagged(past, rows, range(1, lags + 1)).reshape(1, -1, len(rows)))
    transients = Transients(ages(rows), [member.memory.bank for member in members], around.drift)
    fitted = transients.removed(np.concatenate(basis, axis=1))
    freedom = len(rows) - fitted.shape[1] - transients.spent
    if freedom < 5:
        return [Leftover()] * len(alike)

    values = np.array([one.values for one, _ in alike])
    # A delayed input is tested at the lags after its delay, and at as many of those before.
    looks = np.array(_delays(around, data))[:, None] + np.arange(-min(longest, LAGS), lags)
    extra, jointly = _past(values, around.kinds, np.maximum(looks, 0), rows)
    both = np.concatenate([values[:, : around.n, rows + 1], extra.reshape(len(alike), -1, len(rows))], axis=1)
    both = beyond(fitted, transients.removed(both))
    residuals = both[:, : around.n]
    extra = both[:, around.n :].reshape(extra.shape)
    residuals[np.abs(residuals).max(axis=-1) <= _ROUNDING] = 0
    shares, chances = explained(residuals, extra, freedom)
    joint_shares, joint_chances = explained(residuals, extra[:, None, jointly], freedom)
    findings = zip(shares, chances, joint_shares[:, 0], joint_chances[:, 0], strict=True)
    return [_strongest(one, *found) for (one, _), found in zip(alike, findings, strict=True)]


def _past(values: Array, kinds: list[str], looks: Array, rows: Array) -> tuple[Array, Array]:
    """Each signal at its `looks` before the `rows`, and through slow filters, as (subsystems, signals, ways, rows).

    The second array marks, as (signals, ways), those that enter the test of all signals together.
    """
    past = [values[:, np.arange(len(looks))[:, None, None], rows - looks[..., None]]]
    jointly = [np.ones(looks.shape, dtype=bool)]
    is_state = np.array(kinds) == "state"
    for pole in _SLOW_POLES if len(rows) > _LONG_ENOUGH else ():
        slow = all_pole(np.array([1, -pole]), values.reshape(-1, values.shape[-1])).reshape(values.shape)
        past.append((1 - pole) * slow[:, :, None, rows])
        length = len(rows) * (1 - pole) / _TIME_CONSTANTS
        if length < 1:
            past[-1][:, is_state] = 0
        jointly.append(~is_state | (length >= is_state.sum() / _STATES_AT_ONCE))
    return np.concatenate(past, axis=2), np.column_stack(jointly)


def _strongest(around: NeighborhoodLog, shares: Array, chances: Array, joint_share: float, joint: float) -> Leftover:
    """From the test of each signal, and that of all together."""
    if not shares.any():
        return Leftover()
    worst = int(np.lexsort((-shares, chances))[0])
    chance = float(min(1.0, 2 * joint, 2 * len(chances) * chances[worst]))
    if joint < chances[worst] / 1e3 and joint_share > 3 * shares[worst]:
        return Leftover(chance, float(joint_share), "the logged signals")
    return Leftover(chance, float(shares[worst]), "/".join(around.signals[worst]))

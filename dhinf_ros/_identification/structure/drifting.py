"""Whether a subsystem's load wandered through its log, or came in cycles.

A memory can predict such a load too, by poles on the unit circle that zeros cancel. But its set then holds plants in
which they do not quite cancel, and which no integrator can hold. With the load filtered out, it needs no such pairs.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dhinf_ros import _thresholds
from dhinf_ros._data.neighborhood import NeighborhoodLog
from dhinf_ros._identification.statistics.cycles import strongest_cycle
from dhinf_ros._identification.statistics.lagged import lag_count, lagged_regression
from dhinf_ros._identification.statistics.regressors import Transients
from dhinf_ros._identification.structure.memories import ENOUGH_FOR_POLES, Option, bank_deviance, best_alone, stable
from dhinf_ros._network.drift import Drift, Notch, steadied
from dhinf_ros._network.memory import Bank

_RADII = (0.99, 0.97, 0.93, 0.85, 0.7, 0.4, 0.0)  # each about halves the time over which the load is averaged
_MOST_NOTCHES = 3  # a walk, and a cycle with one harmonic
_ROUNDS = 3


class _Model(NamedTuple):
    deviance: float
    drift: Drift
    bank: Bank


def without_drift(around: NeighborhoodLog, drift: Drift) -> NeighborhoodLog:
    """A log as it was recorded, through the filters of that `drift`."""
    return replace(around, values=steadied(around.values, drift), drift=drift)


def likeliest_drift(name: str, around: NeighborhoodLog, common: Option) -> Drift:
    """Notches are added one at a time, for as long as the log is likelier with them than with any memory alone.

    Args:
        around: The subsystem's log as it was recorded, settled for the delays.
        common: The network's likeliest memory with no drift.
    """
    models = _Models(name, around.newest(ENOUGH_FOR_POLES), common.delays)
    best = models.of((), common.bank)
    while len(best.drift) < _MOST_NOTCHES and (starts := models.promising(best)):
        if not best.drift:
            best = min(best, models.of((), models.own_bank(())), key=_deviance)
        richer = min(map(models.refined, starts), key=_deviance)
        if richer.deviance > best.deviance - _thresholds.WORTH_A_DRIFT:
            break
        best = richer
    return best.drift


def _deviance(model: _Model) -> float:
    return model.deviance


class _Models:
    """Those of one subsystem's log, each with a drift and a bank."""

    def __init__(self, name: str, around: NeighborhoodLog, delays: Mapping[str, int]) -> None:
        self._name = name
        self._around = around
        self._delays = delays

    def of(self, drift: Drift, bank: Bank) -> _Model:
        """Each pole and each cycle's frequency has the price that Schwarz's criterion gives it."""
        around = without_drift(self._around, drift)
        numbers = bank.order + sum(notch.order for notch in drift)
        deviance = bank_deviance(around, around.acting(self._delays), bank) + numbers * np.log(len(around.rows))
        return _Model(float(deviance), drift, bank)

    def own_bank(self, drift: Drift) -> Bank:
        return best_alone(self._name, without_drift(self._around, drift), self._delays).bank

    def promising(self, present: _Model) -> list[Drift]:
        """The drifts of one more notch that are worth a fit of their own poles. A steady log has none as a rule."""
        found = []
        if all(notch.angle for notch in present.drift):
            glance = min((self._glance(present, Notch(0.0, radius)) for radius in _RADII), key=_deviance)
            if glance.deviance < present.deviance:
                found.append(glance.drift)
        angle, evidence = self._cycle(present.drift)
        if found or evidence > _thresholds.MAY_CYCLE:  # less than a whole cycle looks much like a walk
            found.append((*present.drift, Notch(angle, _RADII[0])))
        return found

    def refined(self, drift: Drift) -> _Model:
        """Fit the bank and the newest notch's radius in turn."""
        for _ in range(_ROUNDS):
            bank = self.own_bank(drift)
            drifts = [(*drift[:-1], drift[-1]._replace(radius=radius)) for radius in _RADII]
            best = min((self.of(one, bank) for one in drifts), key=_deviance)
            if best.drift == drift:
                break
            drift = best.drift
        return best

    def _glance(self, present: _Model, notch: Notch) -> _Model:
        """With that notch, and about the deviance that a new bank would give.

        A bank that predicts a walk has the notch's pole among its own, so it is also tried without that one.
        """
        banks = [present.bank]
        if present.bank.order:
            rest = np.polydiv(present.bank.denominator, notch.polynomial(notch.radius))[0]
            banks.append(Bank.with_denominator(stable(rest)) if len(rest) > 1 else Bank())
        best = min((self.of((*present.drift, notch), bank) for bank in banks), key=_deviance)
        return best._replace(deviance=best.deviance - _thresholds.REFITTING * (1 - notch.radius))

    def _cycle(self, drift: Drift) -> tuple[float, float]:
        """The `strongest_cycle` beside plain lags, which are too short to predict a slow one well."""
        around = without_drift(self._around, drift)
        lags = min(lag_count(len(around.rows), len(around.signals)), around.reach + 1)
        around = around.settled(lags - 1)
        every = dict.fromkeys(range(len(around.signals)), range(lags))
        regressors = lagged_regression(around.acting(self._delays), around.rows, every).regressors
        transients = Transients(around.age, [], drift)
        return strongest_cycle(transients.removed(regressors), transients.removed(around.following), around.rows)

"""Whether a subsystem's load wandered through its log, came in cycles, or died away.

A memory can predict such a load too, by poles on the unit circle that zeros cancel. But its set then holds plants in
which they do not quite cancel, and which no integrator can hold. With the load filtered out, it needs no such pairs.
"""

from collections.abc import Mapping
from dataclasses import replace
from itertools import takewhile
from typing import NamedTuple

import numpy as np

from dhinf_ros import _thresholds
from dhinf_ros._data.neighborhood import NeighborhoodLog
from dhinf_ros._identification.statistics.lagged import lag_count, lagged_regression
from dhinf_ros._identification.statistics.modes import Mode, strongest_mode
from dhinf_ros._identification.statistics.regressors import Transients
from dhinf_ros._identification.structure.memories import ENOUGH_FOR_POLES, Option, bank_deviance, best_alone, stable
from dhinf_ros._network.drift import Drift, Notch, steadied
from dhinf_ros._network.memory import Bank

_RADII = (0.997, 0.99, 0.97, 0.93, 0.85, 0.7, 0.4, 0.0)  # each about halves the time over which the load is averaged
_SHIFTS = np.array([-0.3, -0.1, 0.1, 0.3])  # radians or time constants, over the whole log
_SETTLING = 4  # time constants
_MOST_NOTCHES = 4  # a walk, and a cycle with two harmonics
_ROUNDS = 3


class _Model(NamedTuple):
    deviance: float
    drift: Drift
    bank: Bank


def without_drift(around: NeighborhoodLog, drift: Drift) -> NeighborhoodLog:
    """A log as it was recorded, through the filters of that `drift`."""
    return replace(around, values=steadied(around.values, drift), drift=drift)


def likeliest_drift(name: str, around: NeighborhoodLog, common: Option) -> Drift:
    """Notches are added while any looks promising. The likeliest number must beat every memory that has none.

    Args:
        around: The subsystem's log as it was recorded, settled for the delays.
        common: The network's likeliest memory with no drift.
    """
    models = _Models(name, around.newest(ENOUGH_FOR_POLES), common.delays)
    steady = present = models.of((), common.bank)
    tried = []
    while len(present.drift) < _MOST_NOTCHES and (starts := models.promising(present)):
        present = min(map(models.refined, starts), key=_deviance)
        tried.append(present)
    if not tried:
        return ()
    least = min(steady.deviance, models.of((), models.own_bank(())).deviance)
    best = min(tried, key=_deviance)
    return best.drift if best.deviance < least - _thresholds.WORTH_A_DRIFT else ()


def _deviance(model: _Model) -> float:
    return model.deviance


class _Models:
    """Those of one subsystem's log, each with a drift and a bank."""

    def __init__(self, name: str, around: NeighborhoodLog, delays: Mapping[str, int]) -> None:
        self._name = name
        self._around = around
        self._delays = delays
        self._slowest_decay = 1 / (2 * around.values.shape[1])  # a slower one cannot be told from a walk with a ramp
        # A notch that never settles only fits the noise, by its unknown start.
        stretch = len(around.rows) / np.sum(around.age == 0)
        self._radii = [radius for radius in _RADII if stretch * (1 - radius) > _SETTLING]
        self._first_radii = [radius for radius in self._radii if radius < _RADII[0]]  # a mode may be a little off yet

    def of(self, drift: Drift, bank: Bank) -> _Model:
        """Each pole and each mode's frequency or decay has the price that Schwarz's criterion gives it."""
        around = without_drift(self._around, drift)
        numbers = bank.order + sum(1 + bool(notch.angle or notch.decay) for notch in drift)
        deviance = bank_deviance(around, around.acting(self._delays), bank) + numbers * np.log(len(around.rows))
        return _Model(float(deviance), drift, bank)

    def own_bank(self, drift: Drift) -> Bank:
        return best_alone(self._name, without_drift(self._around, drift), self._delays).bank

    def promising(self, present: _Model) -> list[Drift]:
        """The drifts of one more notch that are worth a fit of their own poles. A steady log has none as a rule."""
        if not self._first_radii:
            return []
        glances = (self._glance(present, Notch(0.0, radius)) for radius in self._first_radii)
        near = takewhile(lambda one: one.deviance < present.deviance + _thresholds.STEADY, glances)
        glance = min(near, key=_deviance, default=present)
        may_wander = glance.deviance < present.deviance
        mode = self._mode(present.drift)
        notch = Notch(mode.angle, self._first_radii[0], mode.decay)
        # Less than a whole cycle looks much like a walk, and plain lags predict it nearly as well as a notch does.
        is_suspect = may_wander or mode.evidence > _thresholds.SOME_MODE
        is_walk = not mode.angle and mode.decay < self._slowest_decay
        has_mode = not is_walk and (is_suspect or self._glance(present, notch).deviance < present.deviance)
        return [glance.drift] * may_wander + [(*present.drift, notch)] * has_mode

    def refined(self, drift: Drift) -> _Model:
        """Fit the bank and the notches in turn."""
        for _ in range(_ROUNDS):
            best = self.of(drift, self.own_bank(drift))
            for place, notch in reversed(list(enumerate(drift))):
                before, after = best.drift[:place], best.drift[place + 1 :]
                others = [self.of((*before, other, *after), best.bank) for other in self._variants(notch)]
                best = min([best, *others], key=_deviance)
            if best.drift == drift:
                break
            drift = best.drift
        return best

    def _variants(self, notch: Notch) -> list[Notch]:
        """With each other radius, and with its mode a little quicker or slower."""
        variants = [notch._replace(radius=radius) for radius in self._radii if radius != notch.radius]
        for shift in _SHIFTS / self._around.values.shape[1]:
            if notch.angle > abs(shift):
                variants.append(notch._replace(angle=float(notch.angle + shift)))
            if notch.decay and notch.decay + shift > self._slowest_decay:
                variants.append(notch._replace(decay=float(notch.decay + shift)))
        return variants

    def _glance(self, present: _Model, notch: Notch) -> _Model:
        """With that notch, and about the deviance that a new bank would give.

        A bank that predicts the load has about the notch's poles among its own, so it is also tried without those.
        """
        banks = [present.bank]
        if present.bank.order >= len(notch.poles):
            banks.append(_remainder(present.bank, notch))
        best = min((self.of((*present.drift, notch), bank) for bank in banks), key=_deviance)
        return best._replace(deviance=best.deviance - _thresholds.REFITTING * (1 - notch.radius))

    def _mode(self, drift: Drift) -> Mode:
        """The `strongest_mode` beside plain lags, which are too short to predict a slow one well."""
        around = without_drift(self._around, drift)
        lags = min(lag_count(len(around.rows), len(around.signals)), around.reach + 1)
        around = around.settled(lags - 1)
        every = dict.fromkeys(range(len(around.signals)), range(lags))
        regressors = lagged_regression(around.acting(self._delays), around.rows, every).regressors
        transients = Transients(around.age, [], drift)
        return strongest_mode(transients.removed(regressors), transients.removed(around.following), around.rows)


def _remainder(bank: Bank, notch: Notch) -> Bank:
    """For a walk the quotient, as its pole may be merged with another. For a mode, all but the slowest poles."""
    if notch.angle or notch.decay:
        poles = np.roots(bank.denominator)
        rest = np.atleast_1d(np.poly(poles[np.argsort(np.abs(poles - 1))][len(notch.poles) :]).real)
    else:
        rest = np.polydiv(bank.denominator, notch.polynomial(notch.radius))[0]
    return Bank.with_denominator(stable(rest)) if len(rest) > 1 else Bank()

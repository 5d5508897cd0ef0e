"""The memories that subsystems could share, each with the evidence for it."""

from collections.abc import Generator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._data.neighborhood import NeighborhoodLog
from dhinf_ros._identification.statistics.shrinkage import UNSHRUNK, shrunk_fit
from dhinf_ros._identification.statistics.transients import Transients
from dhinf_ros._identification.structure.poles import Pool, fitted_poles, own_preference
from dhinf_ros._network.memory import Bank

HIGHEST_ORDER = 4
"""The highest order that `memory: auto` chooses."""

_ENOUGH_FOR_POLES = 5000  # transitions
_ALWAYS_FITTED = 2
_CLEARLY = 12.0  # in twice the log-likelihood


@dataclass(frozen=True)
class Option:
    """A bank, with each subsystem's input delay.

    The least `deviance` is best: it is minus twice the log of the marginal likelihood of all who share the bank.
    `gains` says by how much the bank lowers each hosted subsystem's own.
    """

    bank: Bank
    delays: Mapping[str, int]
    deviance: float
    gains: dict[str, float]


def memory_options(
    neighborhood_log: Mapping[str, NeighborhoodLog], delays: Mapping[str, int], least_order: int, pool: Pool
) -> Generator[Any, Any, list[Option]]:
    """One option for each order from 0: up to `least_order`, and on while the evidence grows."""
    recent = {name: around.newest(_ENOUGH_FOR_POLES) for name, around in neighborhood_log.items()}
    problems = {name: (around, around.acting(delays)) for name, around in recent.items()}
    options: list[Option] = []
    denominator = np.ones(1)
    without: dict[str, float] = {}
    for order in range(max(HIGHEST_ORDER, least_order) + 1):
        if order:
            short = [len(around.rows) < 2 * (order + 1) * len(acting) + 5 for around, acting in problems.values()]
            if (yield from pool(np.array([sum(short)], dtype=float)))[0]:
                break
            denominator = yield from fitted_poles(list(problems.values()), denominator, pool)
        bank = Bank.with_denominator(denominator)
        deviances = {name: _deviance(*problem, bank) for name, problem in problems.items()}
        without = without or deviances
        counts = sum(len(around.rows) for around in recent.values())
        total, count = yield from pool(np.array([sum(deviances.values()), counts], dtype=float))
        gains = {name: without[name] - deviance for name, deviance in deviances.items()}
        options.append(Option(bank, delays, float(total + order * np.log(count)), gains))
        if order >= max(_ALWAYS_FITTED, least_order) and options[-1].deviance > options[-2].deviance:
            break
    return options


def _deviance(around: NeighborhoodLog, acting: Array, bank: Bank) -> float:
    transients, signals = Transients(around.age, [bank]), np.arange(len(acting))
    Z = transients.removed(np.vstack([np.ones(acting.shape[1]), acting, bank.states(acting)])[:, around.rows])
    groups = np.r_[UNSHRUNK, np.where(signals < around.n, UNSHRUNK, signals), np.repeat(signals, bank.order)]
    count = max(len(around.rows) - transients.spent, 1)
    return shrunk_fit(Z, transients.removed(around.following), groups, count).deviance


def own_bank(name: str, around: NeighborhoodLog, common: Option) -> Bank | None:
    """The best bank for this subsystem alone, if it predicts clearly better than the common one."""

    def alone(own: Array) -> Generator[Any, Any, Array]:
        yield from ()
        return own

    recent = around.newest(_ENOUGH_FOR_POLES)
    if not common.bank.order or own_preference((recent, recent.acting(common.delays)), common.bank) < _CLEARLY:
        return None
    try:
        next(memory_options({name: around}, common.delays, 0, alone))
    except StopIteration as stop:
        best: Option = min(stop.value, key=lambda option: option.deviance)
    return best.bank if best.gains[name] > common.gains.get(name, 0) + _CLEARLY else None

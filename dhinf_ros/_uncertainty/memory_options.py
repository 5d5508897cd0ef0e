"""The memories that subsystems could share, each with the evidence for it."""

from collections.abc import Generator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._network.memory import Bank
from dhinf_ros._uncertainty.poles import Pool, fitted_poles, own_preference
from dhinf_ros._uncertainty.shrinkage import UNSHRUNK, shrunk_fit
from dhinf_ros._uncertainty.surroundings import Surroundings
from dhinf_ros._uncertainty.transients import Transients

HIGHEST_ORDER = 4
"""The highest order that `memory: auto` chooses."""

_ENOUGH_FOR_POLES = 5000  # transitions
_ALWAYS_FITTED = 2
_CLEARLY = 12.0  # in twice the log-likelihood


@dataclass(frozen=True)
class Option:
    """A bank, with each subsystem's input delay.

    The least `surprise` is best: it is minus twice the log of the marginal likelihood of all who share the bank.
    `gains` says by how much the bank lowers each hosted subsystem's own.
    """

    bank: Bank
    delays: Mapping[str, int]
    surprise: float
    gains: dict[str, float]


def memory_options(
    surroundings: Mapping[str, Surroundings], delays: Mapping[str, int], least_order: int, pool: Pool
) -> Generator[Any, Any, list[Option]]:
    """One option for each order from 0: up to `least_order`, and on while the evidence grows."""
    recent = {name: around.newest(_ENOUGH_FOR_POLES) for name, around in surroundings.items()}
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
        surprises = {name: _surprise(*problem, bank) for name, problem in problems.items()}
        without = without or surprises
        counts = sum(len(around.rows) for around in recent.values())
        total, count = yield from pool(np.array([sum(surprises.values()), counts], dtype=float))
        gains = {name: without[name] - surprise for name, surprise in surprises.items()}
        options.append(Option(bank, delays, float(total + order * np.log(count)), gains))
        if order >= max(_ALWAYS_FITTED, least_order) and options[-1].surprise > options[-2].surprise:
            break
    return options


def _surprise(around: Surroundings, acting: Array, bank: Bank) -> float:
    transients, signals = Transients(around.age, [bank]), np.arange(len(acting))
    Z = transients.removed(np.vstack([np.ones(acting.shape[1]), acting, bank.states(acting)])[:, around.rows])
    groups = np.r_[UNSHRUNK, np.where(signals < around.n, UNSHRUNK, signals), np.repeat(signals, bank.order)]
    count = max(len(around.rows) - transients.spent, 1)
    return shrunk_fit(Z, transients.removed(around.following), groups, count).surprise


def own_bank(name: str, around: Surroundings, common: Option) -> Bank | None:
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
        best: Option = min(stop.value, key=lambda option: option.surprise)
    return best.bank if best.gains[name] > common.gains.get(name, 0) + _CLEARLY else None

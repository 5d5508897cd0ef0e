"""The memories that subsystems could share: their poles, for which the prediction is best, and their evidence."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, partial

import numpy as np

from dhinf_ros import _thresholds
from dhinf_ros._arrays import Array
from dhinf_ros._data.neighborhood import NeighborhoodLog
from dhinf_ros._distributed.site import Site, Steps, finish
from dhinf_ros._identification.statistics.regressors import Transients
from dhinf_ros._identification.statistics.shrinkage import UNSHRUNK, shrunk_fit
from dhinf_ros._network.memory import Bank, all_pole, lags_of

_ROUNDS = 12
_NEGLIGIBLE = 0.2  # in twice the log-likelihood, for each subsystem

Pool = Callable[[Array], Steps[Array]]
"""Sums a vector over all who fit the same poles."""
Problem = tuple[NeighborhoodLog, Array]
"""A subsystem's signals, and the same with each input delayed as it acts."""
ENOUGH_FOR_POLES = 5000  # transitions
_ALWAYS_FITTED = 2


@dataclass(frozen=True)
class Likelihood:
    """How well a denominator predicts: minus twice the log-likelihood, with its Gauss-Newton terms."""

    denominator: Array
    subsystems: float
    cost: float
    slope: Array
    curvature: Array


class _FilteredData:
    """A denominator's bank, and what all subsystems with the same gaps and as many signals share of it."""

    def __init__(self, denominator: Array, bank: Bank) -> None:
        self.denominator = denominator
        self.bank = bank
        self.determinants = cache(partial(_determinants, denominator))
        self._transients: dict[Hashable, Transients] = {}

    def transients(self, data: NeighborhoodLog) -> Transients:
        if (key := (data.age.tobytes(), data.drift)) not in self._transients:
            self._transients[key] = Transients(data.age, [self.bank], data.drift)
        return self._transients[key]


def _terms(data: NeighborhoodLog, acting: Array, filters: _FilteredData) -> Array:
    """A count of 1, the cost, slope and curvature. The numerators are fitted anew each time (variable projection)."""
    denominator = filters.denominator
    bank = filters.bank
    states = bank.states(acting)
    transients = filters.transients(data)
    regressors = np.vstack([acting, np.ones(acting.shape[1]), states])
    Z = transients.removed(regressors[:, data.rows])
    X = transients.removed(data.following)
    inverse = np.linalg.inv(Z @ Z.T + 1e-11 * len(data.rows) * np.eye(len(Z)))
    M = X @ Z.T @ inverse
    M += (X - M @ Z) @ Z.T @ inverse
    residuals = X - M @ Z
    count = len(data.rows)
    level = np.linalg.cholesky(residuals @ residuals.T / count + 1e-20 * np.eye(len(X)))
    whitening = np.linalg.inv(level)
    remembered = M[:, len(acting) + 1 :] @ states
    # The fitted response to the filters' unknown start moves with the poles too, and can dwarf the noise.
    remembered[:, data.rows] += data.following - (M @ regressors)[:, data.rows] - residuals
    changes = lags_of(all_pole(denominator, whitening @ remembered), range(1, bank.order + 1))[..., data.rows]
    changes = transients.removed(changes.swapaxes(0, 1).reshape(-1, count))
    changes = (changes - changes @ Z.T @ inverse @ Z).reshape(bank.order, -1)
    slope = changes @ (whitening @ residuals).ravel()
    cost = 2 * count * float(np.log(level.diagonal()).sum())
    stretches = int(np.sum(data.age == 0)) if data.drift else 0
    poles = tuple(pole for notch in data.drift for pole in notch.poles)
    filtered = len(acting) + max(transients.spent - stretches * len(poles), 0) / bank.order
    bias, bias_slope, bias_curvature = (len(X) * term for term in filters.determinants(filtered, poles, stretches))
    curvature = changes @ changes.T + bias_curvature / 2
    return np.concatenate([[1, cost + bias], slope + bias_slope / 2, curvature.ravel()])


def _likelihood(denominator: Array, terms: Array) -> Likelihood:
    """From a sum of `_terms`."""
    order = len(denominator) - 1
    return Likelihood(denominator, terms[0], terms[1], terms[2 : 2 + order], terms[2 + order :].reshape(order, order))


def _determinants(
    denominator: Array, filtered: float, poles: tuple[complex, ...], stretches: int
) -> tuple[Array, Array, Array]:
    """What integrating the numerators out adds to the cost, with its slope and a positive stand-in for its curvature.

    Without it a short log favours slow poles, which explain slow noise away. It is the log-determinant of the
    regressors of `filtered` white signals, a constant, and a free response of each of a drift's `poles` in so many
    `stretches` (restricted maximum likelihood).
    """
    order = len(denominator) - 1
    shifts = np.array([np.eye(order, k=-lag) for lag in range(order + 1)])
    # The regressors' covariance is the inverse of L L' - U U' (Gohberg and Semencul).
    L = np.tensordot(denominator, shifts, axes=1)
    U = np.tensordot(denominator[::-1], shifts, axes=1)
    inverse = np.linalg.inv(L @ L.T - U @ U.T)
    halves = np.array([shifts[k] @ L.T - shifts[order - k] @ U.T for k in range(1, order + 1)])
    changes = inverse @ (halves + halves.swapaxes(1, 2))
    powers = np.array([1, *poles])[:, None] ** np.arange(order + 1)  # a constant is the response of a pole at 1
    counts = np.array([2] + [2 * stretches] * len(poles))
    at_poles = powers @ denominator
    relative = powers[:, 1:] / at_poles[:, None]
    value = filtered * np.linalg.slogdet(inverse)[1] - counts @ np.log(np.abs(at_poles))
    slope = -filtered * np.einsum("kii->k", changes) - counts @ relative.real
    curvature = filtered * np.einsum("kij,lji->kl", changes, changes) + ((relative.conj().T * counts) @ relative).real
    return value, slope, curvature


def stable(denominator: Array) -> Array:
    """The denominator with every pole that is too slow, or unstable, drawn in."""
    poles = np.roots(denominator)
    radii = np.maximum(np.abs(poles), _thresholds.SLOWEST_POLE)
    if radii.max() <= _thresholds.SLOWEST_POLE:
        return denominator
    return np.poly(poles * _thresholds.SLOWEST_POLE / radii).real


def fitted_poles(problems: Sequence[Problem], lower: Array, pool: Pool) -> Steps[Array]:
    """The best denominator of one order more than `lower`, from starts that extend it and starts that do not."""
    order = len(lower)

    def predict(denominator: Array) -> Steps[Likelihood]:
        filters = _FilteredData(denominator, Bank.with_denominator(denominator))
        total = np.zeros(2 + order + order**2)
        for data, acting in problems:
            total += _terms(data, acting, filters)
        return _likelihood(denominator, (yield from pool(total)))

    extended = [np.convolve(lower, [1, -pole]) for pole in (0.0, 0.6)]
    repeated = [np.poly([pole] * order) for pole in (0.4, 0.75)]
    found = []
    for denominators in (extended, repeated) if order > 1 else (repeated,):
        starts = []
        for denominator in denominators:
            starts.append((yield from predict(denominator)))
        found.append((yield from _descend(predict, min(starts, key=lambda start: start.cost))))
    found.sort(key=lambda optimum: optimum.denominator.sum())
    slower = found[0]
    faster = found[-1]
    return (slower if slower.cost < faster.cost - _thresholds.SLOWER_POLES else faster).denominator


def _descend(predict: Callable[[Array], Steps[Likelihood]], best: Likelihood) -> Steps[Likelihood]:
    """Levenberg-Marquardt."""
    damping = 1e-6
    order = len(best.slope)
    negligible = _NEGLIGIBLE * max(best.subsystems, 1)
    for _ in range(_ROUNDS):
        curvature = best.curvature + (damping * best.curvature.trace() + 1e-9) * np.eye(order)
        step = -np.linalg.solve(curvature, best.slope)
        if not -step @ best.slope > negligible:
            break
        trial = yield from predict(stable(best.denominator + np.r_[0, step]))
        gain = best.cost - trial.cost
        if gain > 0:
            best = trial
            damping = damping / 10
        else:
            damping *= 30
        if abs(gain) < negligible / 10:
            break
    return best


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
    logs: Mapping[str, NeighborhoodLog], delays: Mapping[str, int], least_order: int, pool: Pool
) -> Steps[list[Option]]:
    """One option for each order from 0: up to `least_order`, and on while the evidence grows."""
    recent = {name: around.newest(ENOUGH_FOR_POLES) for name, around in logs.items()}
    problems = {name: (around, around.acting(delays)) for name, around in recent.items()}
    options: list[Option] = []
    denominator = np.ones(1)
    without: dict[str, float] = {}
    for order in range(max(_thresholds.HIGHEST_ORDER, least_order) + 1):
        if order:
            short = [len(around.rows) < 2 * (order + 1) * len(acting) + 5 for around, acting in problems.values()]
            if (yield from pool(np.array([sum(short)], dtype=float)))[0]:
                break
            denominator = yield from fitted_poles(list(problems.values()), denominator, pool)
        bank = Bank.with_denominator(denominator)
        deviances = {name: bank_deviance(*problem, bank) for name, problem in problems.items()}
        without = without or deviances
        counts = sum(len(around.rows) for around in recent.values())
        total, count = yield from pool(np.array([sum(deviances.values()), counts], dtype=float))
        gains = {name: without[name] - deviance for name, deviance in deviances.items()}
        options.append(Option(bank, delays, float(total + order * np.log(count)), gains))
        if order >= max(_ALWAYS_FITTED, least_order) and options[-1].deviance > options[-2].deviance:
            break
    return options


def bank_deviance(around: NeighborhoodLog, acting: Array, bank: Bank) -> float:
    """Minus twice the log of one subsystem's marginal likelihood. `acting` are its values with the inputs delayed."""
    transients = Transients(around.age, [bank], around.drift)
    signals = np.arange(len(acting))
    Z = transients.removed(np.vstack([np.ones(acting.shape[1]), acting, bank.states(acting)])[:, around.rows])
    groups = np.r_[UNSHRUNK, np.where(signals < around.n, UNSHRUNK, signals), np.repeat(signals, bank.order)]
    count = max(len(around.rows) - transients.spent, 1)
    return shrunk_fit(Z, transients.removed(around.following), groups, count).deviance


def own_bank(name: str, around: NeighborhoodLog, common: Option) -> Bank | None:
    """The best bank for this subsystem alone, if it predicts clearly better than the common one."""
    recent = around.newest(ENOUGH_FOR_POLES)
    if not common.bank.order or _own_preference(recent, common) < _thresholds.OWN_POLES:
        return None
    best = best_alone(name, around, common.delays)
    return best.bank if best.gains[name] > common.gains.get(name, 0) + _thresholds.OWN_POLES else None


def best_alone(name: str, around: NeighborhoodLog, delays: Mapping[str, int]) -> Option:
    """The likeliest option for a subsystem that shares its poles with no other."""
    alone = partial(Site({name: ()}).agree, merge=np.add)
    return min(finish(memory_options({name: around}, delays, 0, alone)), key=lambda option: option.deviance)


def _own_preference(around: NeighborhoodLog, common: Option) -> float:
    """About how much one subsystem's cost would fall with poles of its own in place of the common: a score test."""
    denominator = common.bank.denominator
    terms = _terms(around, around.acting(common.delays), _FilteredData(denominator, common.bank))
    own = _likelihood(denominator, terms)
    return float(own.slope @ np.linalg.lstsq(own.curvature, own.slope, rcond=1e-9)[0])

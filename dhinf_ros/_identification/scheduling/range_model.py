"""A network's model over its range. The evidence of all subsystems chooses its memory and its filter."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from dhinf_ros import _thresholds
from dhinf_ros._arrays import Array, rms, triangle
from dhinf_ros._data.neighborhood import neighborhood_log
from dhinf_ros._data.transitions import Log, Transitions, centred, transitions
from dhinf_ros._distributed.site import Site, Steps
from dhinf_ros._identification.scheduling.variation import axis_over, scheduling_values
from dhinf_ros._identification.scheduling.varying import Increments, VaryingFit, varying_fit
from dhinf_ros._identification.screening.screen import Screened
from dhinf_ros._identification.sets.consistency import ConsistencySet
from dhinf_ros._identification.sets.fitting import Fit, longest_repeat
from dhinf_ros._identification.sets.noise_test import NoiseTest
from dhinf_ros._identification.sets.premise import Premise, stated_basis
from dhinf_ros._identification.statistics.lagged import MOST_ROWS
from dhinf_ros._identification.statistics.shrinkage import UNSHRUNK
from dhinf_ros._identification.structure.richer import RicherModel, richer_over_range
from dhinf_ros._identification.survey import shared_memories
from dhinf_ros._network.memory import Bank, Memory
from dhinf_ros._network.model import Network, Structure
from dhinf_ros._network.schedule import Axis, hats

ORDERS = (2, 3, 4, 6)
_POLES = (0.0, 0.4, 0.6, 0.75, 0.85)
_SUMMINGS = (0.8, 0.9, 0.97, 0.99)
KNOTS = 13
"""Of every schedule. With fewer, the gains of two knots differ too much to be blended."""
VISITS = 16
_DELAYS = (0, 1, 2, 3, 4, 6, 8, 10, 13, 16, 20, 25, 30)
_COSINES = 5  # while the structure is chosen
_PER_ORDER = 0.02  # of a subsystem's rows, in deviance; each state makes the design slower and the sets larger
_CLEARLY = 30.0  # in deviance, for a longer dead time or a neighbour's input
Option = TypeVar("Option")


@dataclass(frozen=True)
class Stretch:
    """One subsystem's model over its range. It has no `axis` if nothing varies.

    Attributes:
        fits: That at each knot. Every one has the same operating point and sizes.
        richer: The richer model at each knot.
        samples: (KNOTS,) How many of the log lie around each.
        loads: (states, transitions) What the model leaves of each with no exogenous signal, but for a constant.
        visits: The nearest knot at each of so many `VISITS`, which are spread evenly over the log.
    """

    axis: Axis | None
    fits: list[Fit]
    richer: list[RicherModel]
    samples: Array
    loads: Array
    visits: list[int]


@dataclass(frozen=True)
class RangeModel:
    """The `stretches` of the hosted subsystems. `summing` is the `memory` of `varying_fit`."""

    structures: dict[str, Structure]
    stretches: dict[str, Stretch]
    summing: float

    @property
    def order(self) -> int:
        """That of every memory."""
        return self.structures[next(iter(self.stretches))].memory.bank.order

    def fits(self, knot: int, share: float = 1.0) -> dict[str, Fit]:
        """Those at one knot, with this `share` of their radius."""
        return {name: one.fits[knot].narrowed(share) for name, one in self.stretches.items()}


def range_model(
    site: Site, network: Network, data: Mapping[str, Screened], orders: Sequence[int], point_from_log: bool
) -> Steps[RangeModel]:
    """From the `data` of all hosted subsystems, with a memory of the likeliest of these `orders`."""
    learners = {name: _Learner(network, name, data[name]) for name in site.hosted}
    found = yield from site.share({name: np.array([one.likeliest_delay()], float) for name, one in learners.items()})
    delays = {name: int(delay[0]) for name, delay in found.items()}

    def best(options: Sequence[Option], cost: Callable[[_Learner, Option], float]) -> Steps[Option]:
        own = np.array([sum(cost(one, option) for one in learners.values()) for option in options])
        return options[int(np.argmin((yield from site.agree(own, np.add))))]

    banks = [Bank.with_denominator(np.atleast_1d(np.poly([pole] * order))) for order in orders for pole in _POLES]
    bank = yield from best(banks, lambda one, bank: one.deviance(bank, delays) + _PER_ORDER * one.rows * bank.order)
    summing = yield from best(_SUMMINGS, lambda one, summing: one.deviance(bank, delays, summing))
    memories = {name: one.memory(bank, delays, summing) for name, one in learners.items()}
    structures = yield from shared_memories(site, network, memories)
    axes = yield from _aligned_axes(site, network, learners)
    stretches = {
        name: stretch_of(network, data[name], structures, name, axes[name], summing, point_from_log)
        for name in site.hosted
    }
    return RangeModel(structures, stretches, summing)


class _Learner:
    """One subsystem's evidence for each structure."""

    def __init__(self, network: Network, name: str, data: Screened) -> None:
        self._network = network
        self._own = network.subsystems[name]
        self._name = name
        self._log = data.log
        around = neighborhood_log(network, data.log, name)
        self._settled = around.settled(min(2 * _DELAYS[-1], around.reach)).rows
        self.rows = min(data.log.values.shape[1], MOST_ROWS)
        self.signal = data.variation.signal if data.variation and self._own.keys.schedule != "none" else None
        self.values = scheduling_values(network, data.log, self.signal) if self.signal else np.zeros(0)

    def deviance(
        self,
        bank: Bank,
        delays: Mapping[str, int],
        summing: float = _SUMMINGS[1],
        cosines: int = _COSINES,
        coupled: tuple[str, ...] | None = None,
    ) -> float:
        """By default every neighbour's input may act at once."""
        structures = {}
        for name in (self._name, *self._network.graph[self._name]):
            own = self._network.structures[name]
            heard = self._driven_neighbors() if coupled is None else coupled
            dead_time = delays.get(name, own.input_delay) - own.input_delay
            structures[name] = replace(own, memory=Memory(bank, dead_time, heard * (name == self._name)))
        # The same rows for all, or their evidence could not be compared.
        increments = increments_of(transitions(self._network, self._log, self._name, structures))
        increments = increments.within(self._settled).thinned(MOST_ROWS)
        places = axis_over(self.values, self.signal, KNOTS).places(self.values) if self.signal else None
        if places is None:
            places, cosines = np.zeros(self._log.values.shape[1]), 1
        return varying_fit(increments, places, KNOTS, summing, cosines).deviance

    def _driven_neighbors(self) -> tuple[str, ...]:
        return tuple(other for other in self._network.graph[self._name] if self._network.structures[other].m)

    def likeliest_delay(self) -> int:
        """The shortest that is about as likely as any. A memory can make up for one that is too short."""
        stated = self._own.structure.input_delay
        if not (self._own.seeks_dead_time and self._own.keys.inputs):
            return stated
        bank = Bank.with_denominator(np.poly([0.6] * 4))
        deviances = np.array([self.deviance(bank, {self._name: delay}, cosines=2) for delay in _DELAYS])
        return _DELAYS[int(np.argmax(deviances < deviances.min() + _CLEARLY))]

    def memory(self, bank: Bank, delays: Mapping[str, int], summing: float) -> Memory:
        """With the neighbours' inputs if they clearly act at once, and with the last commands as known states."""
        coupled = self._driven_neighbors()
        if (
            coupled
            and self.deviance(bank, delays, summing, coupled=()) < self.deviance(bank, delays, summing) + _CLEARLY
        ):
            coupled = ()
        own = self._own.structure
        return Memory(bank, delays[self._name] - own.input_delay, coupled, (0.0,) * own.m * self._own.needs_room)


def _aligned_axes(site: Site, network: Network, learners: Mapping[str, _Learner]) -> Steps[dict[str, Axis | None]]:
    """Knots fall where a signal moves against the first subsystem's, so that those of one number go together."""
    first, *_ = yield from site.union([name for name, one in learners.items() if one.signal])
    own = learners[first].values if first in learners else np.empty(0)
    leading = yield from site.agree(own, lambda one, other: one if len(one) else other)
    axes: dict[str, Axis | None] = dict.fromkeys(learners)
    for name, one in learners.items():
        if one.signal:
            axis = axis_over(one.values, one.signal, KNOTS)
            falls = len(leading) == len(one.values) and np.cov(leading, one.values)[0, 1] < 0
            axes[name] = axis.model_copy(update={"knots": axis.knots[::-1]}) if falls else axis
    return axes


def loads_left(data: Transitions, regressors: Array, M: Array, shares: Array) -> Array:
    """What a varying model leaves of each next state, but for a constant, as (states, transitions).

    Args:
        regressors: The first terms of `M` (knots, states, terms), as (terms, transitions).
        shares: Those of the knots, as (knots, transitions).
    """
    changes = np.diff(regressors, prepend=regressors[:, :1])
    explained = np.sum(shares[:, None] * (M[..., : len(changes)] @ changes), axis=0)
    left = np.diff(data.following, prepend=data.following[:, :1]) - explained
    return np.asarray(np.cumsum(left * (data.age > settling_of(data)), axis=1))


def settling_of(data: Transitions) -> int:
    """The samples after each gap in which the filters' unknown start still shows."""
    return min(data.regressor.own.memory.bank.settling(_thresholds.MOSTLY_FORGOTTEN), int(np.median(data.age)) // 2)


def places_in(network: Network, log: Log, axis: Axis | None) -> Array:
    """That of each sample."""
    return axis.places(scheduling_values(network, log, axis.source)) if axis else np.zeros(log.values.shape[1])


def increments_of(data: Transitions, settling: int = 0) -> Increments:
    """With one prior for all the terms of a signal, and none for the newest states."""
    groups = np.array([data.labels.index(label) for label in data.labels])
    groups[: len(data.following)] = UNSHRUNK
    return Increments.of(np.vstack([data.Z, data.exogenous]), data.following, data.rows, data.age, groups, settling)


def stretch_of(
    network: Network,
    screened: Screened,
    structures: Mapping[str, Structure],
    name: str,
    axis: Axis | None,
    summing: float,
    point_from_log: bool = True,
) -> Stretch:
    """One subsystem's fits for a structure that has been chosen."""
    log = screened.log
    places = places_in(network, log, axis)
    data = transitions(network, log, name, structures)
    cosines = KNOTS if axis else 1
    fit = varying_fit(increments_of(data, settling_of(data)), places, KNOTS, summing, cosines, weighs=bool(axis))
    shares = hats(places[data.rows], KNOTS) if axis else np.ones((KNOTS, data.count))
    delays = {member: structures[member].delay for member in (name, *network.graph[name])}
    around = neighborhood_log(network, log, name)
    richer = richer_over_range(around, structures[name].memory.bank, delays, places, KNOTS, summing, cosines)

    loads = loads_left(data, data.Z, fit.M, hats(places[data.rows], KNOTS))
    visits = [round(place) for place in places[np.linspace(0, len(places) - 1, VISITS).astype(int)]]
    whole = _whole_fit(network, screened, data, point_from_log)
    fits = [_at_knot(whole, fit, data, knot, weights) for knot, weights in enumerate(shares)]
    return Stretch(axis, fits, richer, shares.sum(axis=1), loads, visits)


def _whole_fit(network: Network, screened: Screened, data: Transitions, point_from_log: bool) -> Fit:
    """All of a fit that does not depend on the knot. Its sets and its noise are still empty."""
    regressor, own = data.regressor, data.regressor.own
    subsystem, signals = network.subsystems[own.name], own.states + own.inputs
    values = data.Z[np.r_[regressor.x[own.name], regressor.u[own.name]]]
    fallback = centred(values)[1] if point_from_log else subsystem.stated_point(signals)
    point = [subsystem.keys.operating_point.get(one, value) for one, value in zip(signals, fallback, strict=True)]
    premise = Premise(
        "", stated_basis(network, regressor), screening=screened.record, findings=tuple(screened.findings)
    )
    for caveat in screened.caveats:
        premise = premise.refuted_by(caveat)
    if not premise.refuted:
        premise = premise.refuted_by("it is designed together with subsystems that are not linear")
    nothing = ConsistencySet.exactly(np.zeros((own.n, 0)))
    extent = np.column_stack([values.min(axis=1), values.max(axis=1)])
    test = NoiseTest("estimate", nothing, np.zeros(0), nothing.R, data.count, longest_repeat(data), extent=extent)
    magnitudes = rms(centred(values)[0])
    return Fit(nothing, magnitudes, np.array(point), premise, test)


def _at_knot(whole: Fit, fit: VaryingFit, data: Transitions, knot: int, weights: Array) -> Fit:
    """With the constant under which the knot's model fits the transitions that have these `weights` there."""
    from scipy.special import chdtri

    assert whole.noise_test is not None and whole.premise.basis is not None
    size, M = data.regressor.size, fit.M[knot]
    # The knots share the risk, so that all of them hold at once.
    radius = np.sqrt(chdtri(len(M) * max(fit.effective, 1), whole.premise.basis.risk / len(fit.M)))
    models = ConsistencySet(M[:, :size], radius * fit.level, triangle(fit.F[knot][:, :size]))
    weights = (weights + 1e-9) / (weights + 1e-9).sum()
    origin = np.vstack([data.Z, data.exogenous]) @ weights
    center = np.column_stack([M, data.following @ weights - origin[: len(M)]])
    test = whole.noise_test.for_center(models, center, origin, fit.scales[knot] * fit.level)
    return replace(whole, models=models, noise_test=test).covering(data.regressor, whole.premise.screening)

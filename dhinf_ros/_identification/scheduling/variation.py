"""Whether a subsystem's dynamics vary with a signal, and with which.

A curved actuator, a curved sensor and varying dynamics all show as a slope that depends on some signal. The evidence of
one regression tells them apart: it is highest for the input, or for the output, or for the signal that they vary with.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from dhinf_ros import _thresholds
from dhinf_ros._arrays import Array, rms
from dhinf_ros._data.neighborhood import neighborhood_log
from dhinf_ros._data.transitions import Log
from dhinf_ros._identification.scheduling.varying import Increments, VaryingFit, is_first_half, varying_fit
from dhinf_ros._identification.statistics.lagged import MOST_ROWS, ROWS_PER_TERM, LinearRegression
from dhinf_ros._identification.statistics.shrinkage import UNSHRUNK
from dhinf_ros._network.memory import Bank, all_pole
from dhinf_ros._network.model import Network, Signal
from dhinf_ros._network.schedule import Axis, smoothed

_BANK = Bank.with_denominator(np.poly([0.6] * 3))
_RICHER_BANK = Bank.with_denominator(np.poly([0.6] * 7))
_SUMMING = 0.9
_KNOTS = 5
_TAILS = 0.005  # of the log at each end of a signal's range, which set no knot
_FEWEST_LEVELS = 20  # of a signal; one with fewer has no range to speak of
_BETWEEN = 0.1  # of an input's samples, that must lie in the middle third of its range
_GLANCE = 0.03  # share of the residual that a first look must explain
_FITTED = 3  # signals that get a whole fit
_EVIDENCE = 60.0  # in twice the log-likelihood; the transient of one large step can give nearly as much
_CLEARLY = 0.15  # in that, for each row; a map takes up some of a curved output's effect on large steps
_CONFIRMING = 0.2  # of that evidence, that a longer memory must leave
_BY_TIME = 1.25  # times a signal's evidence
_MATTERS = 0.2  # of the frequency response; a fixed controller loses next to nothing by less
_ANGLES = np.geomspace(0.02, 0.6, 12)


class Variation(NamedTuple):
    """The dynamics vary with the `signal`. The frequency response is up to `size` times itself from that in the middle.

    `deviance` is that of the varying fit, by which other explanations of the same log are judged.
    """

    signal: Signal
    size: float
    deviance: float

    def __str__(self) -> str:
        return f"the plant is not linear over this range: its dynamics vary with {self.signal[1]}"


def scheduling_values(network: Network, log: Log, signal: Signal) -> Array:
    """The smoothed signal (samples,) as a controller knows it. An input is known only once it has acted."""
    (values,) = log.of([signal])
    return smoothed(np.r_[values[0], values[:-1]] if network.kind_of(signal) == "input" else values)


def axis_over(values: Array, signal: Signal, knots: int) -> Axis:
    """Its knots lie halfway between even steps and even shares of the smoothed `values`."""
    shares = np.quantile(values, np.linspace(_TAILS, 1 - _TAILS, knots))
    halfway = (shares + np.linspace(shares[0], shares[-1], knots)) / 2
    return Axis(subsystem=signal[0], signal=signal[1], knots=tuple(halfway.tolist()))


def _has_range(values: Array, kind: str) -> bool:
    """An input that jumps between two levels has none, though feedback may blur them."""
    if len(np.unique(values)) < _FEWEST_LEVELS:
        return False
    thirds, _ = np.histogram(values, 3, tuple(np.quantile(values, [_TAILS, 1 - _TAILS])))
    return kind != "input" or bool(thirds[1] > _BETWEEN * thirds.sum())


class VariationTest:
    """That of one subsystem's log, whose inputs act after about `delay` samples, or else at once."""

    def __init__(self, network: Network, log: Log, name: str, delay: int) -> None:
        self._network = network
        self._log = log
        self._name = name
        self._around = neighborhood_log(network, log, name)
        self._delay, self._data = delay, self._increments(_BANK, delay)
        if delay and len(self._data.rows):
            at_once = self._increments(_BANK, 0).within(self._data.rows)
            late = self._data.within(at_once.rows)
            if len(late.rows) > ROWS_PER_TERM * len(late.Z) and self._fixed(at_once) < self._fixed(late):
                self._delay, self._data = 0, self._increments(_BANK, 0)
        is_long = len(self._data.rows) > ROWS_PER_TERM * _KNOTS * len(self._data.Z)
        self.is_possible = is_long and bool(self._around.inputs_of(name))

    def _increments(self, bank: Bank, delay: int) -> Increments:
        around = self._around
        acting = around.acting({self._name: delay}) * around.spread[:, None]
        Z = np.vstack([acting, bank.states(acting)])[:, around.rows]
        signals = np.arange(len(acting))
        groups = np.r_[signals, np.repeat(signals, bank.order)]
        groups[: around.n] = UNSHRUNK
        following = around.following * around.spread[: around.n, None]
        settling = delay + bank.settling(_thresholds.FORGOTTEN)
        return Increments.of(Z, following, around.rows, around.age, groups, settling).thinned(MOST_ROWS)

    def improves_on(self, variation: Variation) -> bool:
        """Whether this log, which has gone through some maps, clearly fits better than it did with that alone."""
        deviances = [self.fixed_deviance(), *(one.deviance for one in [self.found([variation.signal])] if one)]
        return min(deviances) < variation.deviance - _CLEARLY * len(self._data.rows)

    def fixed_deviance(self) -> float:
        """That of a fit in which nothing varies."""
        return self._fixed(self._data)

    def _fixed(self, data: Increments) -> float:
        return varying_fit(data, np.zeros(self._log.values.shape[1]), _KNOTS, _SUMMING, cosines=1).deviance

    def prefers_time_to(self, variation: Variation) -> bool:
        """Whether the plant clearly varies with the time instead. On a slow tour, the time mimics the signal."""
        fixed, over_time = self.fixed_deviance(), self._fit(np.linspace(0, _KNOTS - 1, self._log.values.shape[1]))
        return fixed - over_time.deviance > _BY_TIME * (fixed - variation.deviance)

    def found(self, stated: Sequence[Signal] = (), telling: Callable[[], float] = lambda: 1.0) -> Variation | None:
        """The likeliest, if it is sure and matters. Among `stated` signals, the likeliest is taken in any case.

        Args:
            telling: Gives the share of the log that is an experiment, and not routine control.
        """
        if not self.is_possible:
            return None
        places = {}
        for signal in stated or self._candidates():
            values = scheduling_values(self._network, self._log, signal)
            if np.ptp(np.quantile(values, [_TAILS, 1 - _TAILS])) > 0:
                places[signal] = axis_over(values, signal, _KNOTS).places(values)
        promising = list(places) if stated else self._promising(places)
        if not promising:
            return None
        fits = {signal: self._fit(places[signal]) for signal in promising}
        signal = min(fits, key=lambda one: fits[one].deviance)
        found = Variation(signal, self._size(fits[signal]), fits[signal].deviance)
        if stated:
            return found
        evidence = self.fixed_deviance() - found.deviance
        # Where it makes up much of the residual, a fixed fit is bent out of shape by even a small variation.
        is_telling = -np.expm1(-evidence / len(self._data.rows)) > _thresholds.WORTH_TELLING
        is_large = found.size > (_MATTERS / 4 if is_telling else _MATTERS)
        is_sure = is_large and telling() * evidence > _EVIDENCE and self._is_confirmed(places[signal], evidence)
        return found if is_sure else None

    def _is_confirmed(self, places: Array, evidence: float) -> bool:
        """In each half of the log and with more lags, as a wrong cell or a short memory can pass for a variation."""
        data = self._increments(_RICHER_BANK, self._delay)
        first = is_first_half(len(data.rows))
        for half in (data.within(data.rows[first]), data.within(data.rows[~first])):
            fixed, varying = (varying_fit(half, places, _KNOTS, _SUMMING, cosines) for cosines in (1, _KNOTS))
            if fixed.deviance - varying.deviance < _CONFIRMING * evidence / 2:
                return False
        return True

    def _candidates(self) -> list[Signal]:
        """Its own signals, and its neighbours' states."""
        pairs = zip(self._around.signals, self._around.kinds, self._around.values, strict=True)
        return [
            signal
            for signal, kind, values in pairs
            if (signal[0] == self._name or kind == "state") and _has_range(values, kind)
        ]

    def _fit(self, places: Array) -> VaryingFit:
        return varying_fit(self._data, places, _KNOTS, _SUMMING)

    def _promising(self, places: dict[Signal, Array]) -> list[Signal]:
        """By a quick test of whether each signal's share in a fixed prediction grows or bends with the place."""
        data = self._data
        if not places:
            return []

        def summed(rows: Array) -> Array:
            sums = all_pole(np.array([1, -_SUMMING]), rows.reshape(-1, rows.shape[-1]))
            return np.asarray(sums / (rms(sums)[:, None] + 1e-300)).reshape(rows.shape)

        sizes = rms(all_pole(np.array([1, -_SUMMING]), data.Z))[:, None] + 1e-300
        regression = LinearRegression(np.vstack([summed(data.Z), np.ones(len(data.rows))]))
        X = summed(data.X)
        weights = regression.coefficients(X)[:, :-1]
        is_of = data.groups == np.unique(data.groups)[:, None]
        effects = np.vstack([(is_of * row) @ (data.Z / sizes) for row in weights])
        turns = np.pi / (_KNOTS - 1) * np.array([own[data.rows] for own in places.values()])
        products = np.concatenate([np.cos(order * turns)[:, None] * effects for order in (1, 2)], axis=1)
        shares, chances = regression.f_test(X, summed(products))
        is_promising = (shares > _GLANCE) & (chances < _thresholds.FALSE_REFUTATIONS / len(places))
        return [list(places)[place] for place in np.argsort(-shares) if is_promising[place]][:_FITTED]

    def _size(self, fit: VaryingFit) -> float:
        """Of the response from an input to an output, for the pair that varies most among those that count."""
        around = self._around
        count, z = len(around.signals), np.exp(1j * _ANGLES)
        direct, filtered = np.split(fit.M, [count], axis=-1)
        filtered = filtered.reshape(_KNOTS, around.n, count, _BANK.order)
        predictions = direct[:, None] + np.einsum("jiso,fo->jfis", filtered, _BANK.response(z))
        inputs = around.inputs_of(self._name)
        G = np.linalg.solve(
            z[:, None, None] * np.eye(around.n) - predictions[..., : around.n], predictions[..., inputs]
        )
        G = G * around.spread[inputs] / around.spread[: around.n, None]
        middle = G.mean(axis=0)
        apart = np.linalg.norm(G - middle, axis=-1) / (np.linalg.norm(middle, axis=-1) + 1e-300)
        strengths = np.linalg.norm(middle, axis=-1).mean(axis=0)
        counts = strengths > _MATTERS * strengths.max()
        return float(np.minimum(apart, 1).mean(axis=1)[:, counts].max(initial=0))

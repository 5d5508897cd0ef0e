"""A richer model of a subsystem than any that a design uses: fitted poles, and lags of every signal around it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from dhinf_ros import _thresholds
from dhinf_ros._arrays import Array, spectral_radius
from dhinf_ros._data.neighborhood import NeighborhoodLog
from dhinf_ros._identification.scheduling.varying import Increments, varying_fit
from dhinf_ros._identification.statistics.lagged import LAGS, MOST_ROWS
from dhinf_ros._identification.statistics.regressors import Transients
from dhinf_ros._identification.statistics.shrinkage import UNSHRUNK, Shrunk, shrunk_fit
from dhinf_ros._network.memory import Bank
from dhinf_ros._network.model import Signal

_MOST_TERMS = 500  # of a fit over a range; more take seconds
_LOST = 4  # time constants, after which a free response is down to 2%
_ROWS_PER_REGRESSOR = 4
_LEAST_MOTION = 0.2  # of that in the whole log; a part in which the plant rests is no second opinion


@dataclass(frozen=True)
class RicherModel:
    """Predicts the n logged states from each of the `signals`, in the user's units.

    `lags` (n, signals, lags) weighs their past values. `filtered` (n, signals, order) weighs the states of `bank`
    on them, which see each signal later by its entry of `delays`. Its log tells as much of the poles as
    `count` unbroken transitions would, and it leaves errors of the standard deviations `noise`.
    """

    signals: list[Signal]
    lags: Array
    bank: Bank
    filtered: Array
    delays: Array
    count: float
    noise: Array

    def noise_factor(self, z: Array, deviations: float) -> Array:
        """How many times larger the noise may be than the model says, at each of these points.

        Fitted poles also fix the noise's colour. With an orthonormal bank, the relative error of that colour has the
        variance |bank's response|^2 / count, by the asymptotic theory of prediction errors.
        """
        return 1 + deviations * np.sqrt((1 + np.sum(np.abs(self.bank.response(z)) ** 2, axis=1)) / self.count)

    def of_unknown_colour(self) -> "RicherModel":
        """Where residuals are not white and no poles are fitted, each lag adds its own error in the noise's colour."""
        return replace(self, count=self.count / (1 + LAGS))

    def response(self, z: Array) -> Array:
        """The prediction's transfer matrix at these points, as (points, n, signals)."""
        direct = np.einsum("isl,fl->fis", self.lags, z[:, None] ** -np.arange(self.lags.shape[-1]))
        remembered = np.einsum("iso,fo->fis", self.filtered, self.bank.response(z))
        return direct + remembered * z[:, None, None] ** -self.delays


def richer_models(
    around: NeighborhoodLog, bank: Bank, delays: Mapping[str, int], parts: Sequence[Array] = ()
) -> list[RicherModel]:
    """The fit to the whole log, and then that to each of its `parts` (samples,) that is long enough.

    The lags have a prior of their own, so they count only where the filters leave something to explain.
    """
    terms = _Terms(around, bank, delays)
    around = terms.around
    transients = Transients(around.age, [bank], around.drift)
    Z = transients.removed(np.vstack(terms.rows))
    X = transients.removed(around.following)

    # After each gap the filters' unknown start is fitted, which takes up what the next time constants show of a pole.
    time_constant = 1 / (1 - spectral_radius(bank.A))
    at_start = bank.order + sum(len(notch.poles) for notch in around.drift)
    unbroken = 1 / (1 + _LOST * time_constant * max(transients.spent - at_start, 0) / max(len(around.rows), 1))

    def shrunk(Z: Array, X: Array, start: Shrunk | None = None) -> tuple[Shrunk, int]:
        freedom = max(X.shape[1] - transients.spent * X.shape[1] // len(around.rows), 1)
        return shrunk_fit(Z, X, terms.groups, freedom, start), X.shape[1]

    chosen = [part[around.rows] for part in parts]
    whole = shrunk(Z, X)
    # The first regressor is the constant, which moves only where the filters' start was taken out.
    fits = [whole, *(shrunk(Z[:, some], X[:, some], whole[0]) for some in chosen if tells(Z[1:, some], Z[1:]))]
    return [terms.model(fit.M, np.sqrt(fit.noise.diagonal()), samples * unbroken) for fit, samples in fits]


def richer_over_range(
    around: NeighborhoodLog,
    bank: Bank,
    delays: Mapping[str, int],
    places: Array,
    knots: int,
    summing: float,
    cosines: int,
) -> list[RicherModel]:
    """That at each knot. The further arguments are those of `varying_fit`."""
    terms = _Terms(around, bank, delays)
    around = terms.around
    settling = min(bank.settling(_thresholds.MOSTLY_FORGOTTEN), around.reach)
    Z = np.vstack(terms.rows[1:])
    data = Increments.of(Z, around.following, around.rows, around.age, terms.groups[1:], settling).thinned(MOST_ROWS)
    fit = varying_fit(data, places, knots, summing, min(cosines, _MOST_TERMS // len(Z) + 1), weighs=cosines > 1)
    noise = np.linalg.norm(fit.level, axis=1)
    return [
        terms.model(np.pad(M, [(0, 0), (1, 0)]), scale * noise, len(data.rows) / cosines)
        for M, scale in zip(fit.M, fit.scales, strict=True)
    ]


class _Terms:
    """The `rows` of a richer model's regressors: a constant, each signal's lags, and the bank's states."""

    def __init__(self, around: NeighborhoodLog, bank: Bank, delays: Mapping[str, int]) -> None:
        count = len(around.signals)
        longest = max(delays.values())
        lags = max(1, min(LAGS, around.reach + 1 - longest, len(around.rows) // (2 * count) - bank.order))
        self.around = around = around.settled(lags - 1 + longest)
        self._bank = bank
        self._span = longest + lags
        kinds = zip(around.signals, around.kinds, strict=True)
        self._shifts = np.array([delays[owner] if kind == "input" else 0 for (owner, _), kind in kinds])
        self.rows = [np.ones((1, len(around.rows)))]
        groups = [UNSHRUNK]
        for signal, shift in enumerate(self._shifts):
            self.rows.append(around.lagged(signal, range(shift + lags)))
            direct = UNSHRUNK if signal < around.n else signal
            groups += [direct if lag == shift else count + signal for lag in range(shift + lags)]
        self.rows.append(bank.states(around.acting(delays))[:, around.rows])
        self.groups = np.r_[groups, np.repeat(np.arange(count), bank.order)]

    def model(self, M: Array, noise: Array, count: float) -> RicherModel:
        """With these coefficients (states, terms) and this `noise` (states,), both in spreads."""
        around, bank = self.around, self._bank
        units = (around.spread[: around.n, None] / around.spread)[..., None]
        _, *pieces, filtered = np.split(M, np.cumsum([len(part) for part in self.rows[:-1]]), axis=1)
        weights = np.stack([np.pad(piece, [(0, 0), (0, self._span - piece.shape[1])]) for piece in pieces], axis=1)
        filtered = filtered.reshape(around.n, len(around.signals), bank.order) * units
        noise = around.spread[: around.n] * noise
        return RicherModel(around.signals, weights * units, bank, filtered, self._shifts, count, noise)


def tells(some: Array, whole: Array) -> bool:
    """Whether these columns are enough for a fit, and every regressor moves in them."""
    enough = some.shape[1] >= _ROWS_PER_REGRESSOR * len(some)
    return enough and bool(np.all(some.std(axis=1) >= _LEAST_MOTION * whole.std(axis=1)))

"""Bridging the unknown samples of an output, by a model that is fitted to the known ones alone.

    A(q) x = B(q) u + c + w,     y = x + v

The noises w and v are white. Given the known y, all of x is Gaussian with a banded precision, so one factorisation
gives both the likelihood and the smoother. An unknown sample is then *drawn*, with its noises. The smoother's mean
would be one more interpolation: it has no noise, and its past foretells its future.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dhinf_ros import _thresholds
from dhinf_ros._arrays import Array
from dhinf_ros._data.transitions import LINKED, centred
from dhinf_ros._identification.screening.signals import spans_of
from dhinf_ros._identification.statistics.lagged import LAGS, ROWS_PER_TERM, lagged
from dhinf_ros._identification.statistics.shrinkage import UNSHRUNK, Shrunk, shrunk_fit

FEWEST = 40  # known samples
_MOST_TERMS = 140  # lags of all inputs; the time of a fit grows with their cube
_ALIKE = 2  # neighbouring lags of an input, which share a prior
_VAGUE = 1e-10  # the precision of a state that nothing else tells of
_LOG_RATIOS = (-8.0, 14.0)  # of the variances of v and w; beyond them, one of the two no longer counts
_STEP = 1e-7  # for a slope
_ITERATIONS = 40
_OF_A_HINT = 1 / LAGS  # of a reading's weight, as hints that are so close share their error
_CLEAR = 14.0  # evidence for a pair of lags; chance gives it to one in a thousand
_NEEDED = 0.3  # the share of a coefficient that the data must determine, for its lag to stay in the search


@dataclass(frozen=True)
class _Smoother:
    """For the model's `denominator` A and the `ratio` of the variances of v and w.

    The equation holds at the `rows`. Each `known` y counts with one of the `weights`.
    `factor` is the Cholesky factor of the states' precision, in units of w.
    """

    denominator: Array
    ratio: float
    rows: Array
    known: Array
    weights: Array
    factor: Array

    def states(self, drive: Array, outputs: Array) -> Array:
        """The likeliest x (columns, samples), for B u + c (columns, rows) and the known y (columns, known)."""
        from scipy.linalg import cho_solve_banded

        spread = np.zeros((len(drive), self.factor.shape[1]))
        spread[:, self.rows] = drive
        pull = self.denominator[0] * spread
        for lag, weight in enumerate(self.denominator[1:], 1):
            pull[:, :-lag] += weight * spread[:, lag:]
        pull[:, self.known] += outputs * self.weights / self.ratio
        return np.asarray(cho_solve_banded((self.factor, True), pull.T, check_finite=False).T)

    def errors(self, drive: Array, outputs: Array) -> Array:
        """The w and v of the likeliest states, side by side and in units of w. They are linear in both arguments."""
        x = self.states(drive, outputs)
        left = self.denominator[0] * x
        for lag, weight in enumerate(self.denominator[1:], 1):
            left[:, lag:] += weight * x[:, :-lag]
        of_sensor = (x[:, self.known] - outputs) * np.sqrt(self.weights / self.ratio)
        return np.hstack([left[:, self.rows] - drive, of_sensor])

    @property
    def log_determinant(self) -> float:
        """Of the known samples' covariance, in units of w."""
        return float(2 * np.log(self.factor[0]).sum() + self.weights.sum() * np.log(self.ratio))


class Bridge:
    """An output (samples,) and the `inputs` (inputs, samples) around it, both NaN where unknown.

    A model's `parameters` are the coefficients of A after the first, and then the log of the noises' ratio.
    `usable` says that there are enough known samples for one. If the output `drifts` under a wandering load, A has a
    pole near 1 that the inputs do not excite, so the model is on their changes. `hints` (samples,) are near
    the output where that is unknown, and may be NaN too.
    """

    def __init__(self, output: Array, inputs: Array, links: Array, hints: Array, drifts: bool = False) -> None:
        self._output = output
        self._drifts = drifts
        weights = np.where(np.isfinite(output), 1, _OF_A_HINT * np.isfinite(hints))
        output = np.where(np.isfinite(output), output, hints)
        moving = [row for row in inputs if 2 * np.isfinite(row).sum() > len(row) and np.nanstd(row) > 0]
        inputs = np.reshape(moving, (-1, len(output)))
        whole = np.isfinite(inputs).all(axis=0) & np.r_[links == LINKED, False]
        self._span = span = _afforded_lags(int(weights.sum()), len(inputs), whole)
        self._rows = np.flatnonzero(np.convolve(whole, np.ones(span))[: len(output) - 1] == span) + 1
        self._within = np.zeros(len(output), dtype=bool)
        self._within[self._rows] = True
        self._known = np.flatnonzero(weights * self._within)
        self._weights = weights[self._known]
        self._count = round(self._weights.sum())
        self.usable = self._count >= FEWEST and bool(np.ptp(output[self._known]))
        if not self.usable:
            return
        self._mean = output[self._known].mean()
        self._spread = output[self._known].std()
        self._y = (output[self._known] - self._mean) / self._spread
        u = centred(inputs)[0] / np.nanstd(inputs, axis=1)[:, None]
        if drifts:
            u = np.diff(u, prepend=u[:, :1])
        terms = lagged(u, self._rows, range(1, span + 1)).reshape(-1, len(self._rows))
        self._terms = np.vstack([terms, np.ones(len(self._rows))])
        self._groups = np.r_[(span * np.arange(len(u))[:, None] + np.arange(span) // _ALIKE).ravel(), UNSHRUNK]

    def fitted(self) -> tuple[float, list[float]]:
        """The deviance and the parameters of the likeliest order. Each order adds a pole to the one below."""
        best = np.array([-1.0, 2.0] if self._drifts else [0.0])
        least = np.inf
        for order in range(len(best), _thresholds.HIGHEST_ORDER + 1):
            pole = 0.9 if least == np.inf else 0.5
            parameters = np.r_[np.convolve(np.r_[1, best[:-1]], [1, -pole])[1:], max(best[-1], 0) + 1]
            parameters = self._descended(self._descended(parameters))
            cost = self._deviance(parameters) + order * np.log(self._count)
            if cost > least:
                break
            best = parameters
            least = cost
        return least, [float(f"{one:.10g}") for one in best]

    def drawn(self, parameters: Sequence[float], rng: np.random.Generator, is_rival: bool = False) -> Array:
        """The output with its unknown samples drawn. For a rival, so is B.

        Otherwise B has only the lags that the log clearly shows, as any other would pass for a fact once it is drawn.
        """
        smoother = self._smoother(np.array(parameters))
        fit, size, kept = self._numerator(smoother, only_clear=not is_rival)
        deviation = np.sqrt(fit.noise[0, 0])
        B = (fit.M + is_rival * deviation * rng.standard_normal(len(fit.F)) @ fit.F) / size
        # The likeliest states of noises alone are the smoother's errors, so adding them makes a draw.
        w = deviation * rng.standard_normal((1, len(self._rows)))
        v = deviation * np.sqrt(smoother.ratio) * rng.standard_normal((2, len(self._output)))
        (doubt,) = smoother.states(w, v[:1, self._known] / np.sqrt(self._weights))
        (x,) = smoother.states(B @ self._terms[kept], self._y[None])
        enclosed = self._enclosed()
        y = np.where(enclosed, x + doubt + v[1], np.nan)
        y = np.where(np.isfinite(self._output), (self._output - self._mean) / self._spread, y)
        # The model is least sure of the highest frequencies, and a design must not count on a sensor better than that.
        lacking = np.mean(doubt[enclosed] ** 2) - deviation**2 * smoother.ratio
        return np.asarray(self._mean + self._spread * (y + np.sqrt(max(lacking, 0)) * rng.standard_normal(len(y))))

    def _enclosed(self) -> Array:
        """The samples between two known ones that no gap separates, and that are not unusually far apart."""
        samples = np.arange(len(self._output))
        after = np.searchsorted(self._known, samples).clip(1, len(self._known) - 1)
        first, last = self._known[after - 1], self._known[after]
        breaks = np.cumsum(~self._within)
        longest = LAGS * np.diff(self._known).mean()
        return np.asarray(
            (first < samples) & (samples <= last) & (breaks[first] == breaks[last]) & (last - first < longest)
        )

    def _smoother(self, parameters: Array) -> _Smoother:
        from scipy.linalg import cholesky_banded

        denominator = np.r_[1, parameters[:-1]]
        ratio = float(np.exp(parameters[-1]))
        count = len(self._output)
        bands = np.zeros((len(denominator), count))
        for older, weight in enumerate(denominator):
            for newer in range(older + 1):
                bands[older - newer, : count - older] += weight * denominator[newer] * self._within[older:]
        bands[0] += _VAGUE
        bands[0, self._known] += self._weights / ratio
        factor = cholesky_banded(bands, lower=True, check_finite=False)
        return _Smoother(denominator, ratio, self._rows, self._known, self._weights, factor)

    def _whitened(self, smoother: _Smoother, terms: Array) -> tuple[Array, Array]:
        """A regression with white errors for the coefficients of these `terms`: its regressors and its target."""
        outputs = np.zeros((len(terms) + 1, len(self._known)))
        outputs[-1] = self._y
        errors = smoother.errors(np.vstack([terms, np.zeros(len(self._rows))]), outputs)
        return -errors[:-1], errors[-1]

    def _numerator(self, smoother: _Smoother, only_clear: bool = False) -> tuple[Shrunk, float, Array]:
        """The fit of B and c times a size, that size, and the terms that it has. Priors shrink those of no effect."""
        Z, target = self._whitened(smoother, self._terms)
        size = float(np.sqrt(np.sum(Z**2) / len(Z) / self._count))
        kept = np.ones(len(Z), dtype=bool)
        fit = shrunk_fit(Z / size, target[None], self._groups, self._count)
        if only_clear:
            covariance = fit.F.T @ fit.F * fit.noise[0, 0]
            for group in np.unique(self._groups[:-1]):
                own = self._groups == group
                kept[own] = fit.M[0, own] @ np.linalg.solve(covariance[own][:, own], fit.M[0, own]) > _CLEAR
            # An effect may start weakly, and without those lags it would seem to come later.
            has_earlier = np.arange(_ALIKE, len(Z) - 1) % self._span >= _ALIKE
            kept[: -1 - _ALIKE] |= kept[_ALIKE:-1] & has_earlier
            fit = shrunk_fit(Z[kept] / size, target[None], self._groups[kept], self._count)
        return fit, size, kept

    def _deviance(self, parameters: Array) -> float:
        """Minus twice the log of the marginal likelihood, up to a constant."""
        smoother = self._smoother(parameters)
        fit, size, _ = self._numerator(smoother)
        # That of the fit counts each of its errors as a sample, and has the constant in units of its size.
        of_B = fit.deviance - len(self._rows) * np.log(fit.noise[0, 0]) + 2 * np.log(size)
        # Each further state at the start of a stretch is vague, and takes one sample to fix.
        starts = (len(parameters) - 1) * np.count_nonzero(np.diff(self._rows, prepend=-1) > 1)
        vague = (len(self._output) - len(self._rows) - starts) * np.log(_VAGUE)
        return float(of_B - starts * np.log(fit.noise[0, 0]) + smoother.log_determinant - vague)

    def _descended(self, start: Array) -> Array:
        """Likelier parameters, under the priors of B that suit the `start`."""
        from scipy.optimize import minimize

        fit, size, _ = self._numerator(self._smoother(start))
        needed = fit.effective > _NEEDED
        terms = self._terms[needed]
        places = np.searchsorted(np.unique(self._groups[:-1]), self._groups[:-1])
        prior = (np.r_[fit.precisions[places], 0] * size**2)[needed]

        def cost(smoother: _Smoother, B: Array) -> float:
            squares = np.sum(smoother.errors(B[None] @ terms, self._y[None]) ** 2) + prior @ B**2
            return float(self._count * np.log(squares) + smoother.log_determinant)

        def with_slope(parameters: Array) -> tuple[float, Array]:
            smoother = self._smoother(parameters)
            Z, target = self._whitened(smoother, terms)
            B = np.linalg.lstsq(Z @ Z.T + np.diag(prior), Z @ target, rcond=None)[0]
            here = cost(smoother, B)
            # B is at its best, so its own change adds nothing to the slope.
            beside = [cost(self._smoother(parameters + step), B) for step in _STEP * np.eye(len(parameters))]
            return here, (np.array(beside) - here) / _STEP

        bounds = [(-8.0, 8.0)] * (len(start) - 1) + [_LOG_RATIOS]
        options = {"maxiter": _ITERATIONS, "ftol": 1e-5}
        return np.asarray(minimize(with_slope, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options).x)


def _afforded_lags(known: int, inputs: int, whole: Array) -> int:
    """Of each input, for so many `known` outputs. Each gap among the `whole` samples costs an equation for each lag."""
    longest = _thresholds.LONGEST_DEAD_TIME + _thresholds.HIGHEST_ORDER
    usual_stretch = int(whole.sum()) // max(len(spans_of(whole)), 1)
    return max(
        min(longest, min(known // 2, _MOST_TERMS) // max(inputs, 1), usual_stretch // ROWS_PER_TERM),
        _thresholds.HIGHEST_ORDER,
    )

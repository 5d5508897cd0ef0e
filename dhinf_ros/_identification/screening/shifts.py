"""Recognising inputs that were logged rows after they acted, so that the outputs move before them.

Feedback also ties an output to the inputs of the same row and of later ones. Two things tell it from a shift. It
opposes the plant, so the early move has the other sign than the later ones. And its cause is the output's noise, so
the input is the mixture of two sources, and is the more Gaussian for it (as in LiNGAM, of Shimizu and others).
Under a Gaussian excitation nothing tells the two apart, so the log is left as it is.
"""

from itertools import takewhile

import numpy as np

from dhinf_ros import _thresholds
from dhinf_ros._arrays import Array, rms, triangle
from dhinf_ros._data.transitions import LINKED, centred
from dhinf_ros._identification.statistics.lagged import (
    LAGS,
    MOST_ROWS,
    RIDGE,
    ROWS_PER_TERM,
    LinearRegression,
    lag_count,
    lagged,
    whole_rows,
)

_LENIENCE = 4  # where only a feedback that pushes the output further would explain the move
_OPPOSED = 2.0  # deviations; lax, as a shift that is missed is still named
_DEGREE = 12  # of the polynomials that describe a distribution


def rows_late(outputs: Array, inputs: Array, links: Array, is_known: bool = False) -> int:
    """The fewest rows by which the `inputs` must move up, for no output to move before them. It is at most `LAGS`.

    Args:
        outputs: As (outputs, samples), and NaN where unknown. So are the `inputs`.
        is_known: Other inputs of the same log are late, so an early move need not be told from feedback by its cause.
    """
    outputs, inputs = (signals[centred(signals)[0].any(axis=1)] for signals in (outputs, inputs))
    values = np.vstack([outputs, inputs])
    lags = lag_count(len(links) // 2, len(values) + len(inputs))
    if not len(outputs) or not len(inputs) or len(links) < 2 * lags:
        return 0
    rows = whole_rows(values, links == LINKED, values, 2 * lags)[-MOST_ROWS:] + 1 - lags
    if len(rows) < 2 * ROWS_PER_TERM * max(lags * (len(values) + len(inputs)), LAGS):
        return 0
    values = centred(values)[0]
    leads = _Leads(values / values.std(axis=1, keepdims=True), len(outputs), rows, lags)

    def is_shift(lead: int) -> bool:
        if leads.evidence[lead] < _thresholds.EARLY or not leads.recurs(lead) or not leads.goes_on(lead):
            return False
        if is_known:
            return leads.direction(lead) > -_thresholds.CAUSE
        agreement = leads.agreement(lead)
        if agreement < -_OPPOSED:
            return False  # a relay's input is far from Gaussian too
        least = _thresholds.CAUSE / (_LENIENCE if agreement > _thresholds.SURE else 1)
        return leads.direction(lead) > least

    strongest = int(np.argmax(leads.evidence))
    if strongest and not leads.is_peak(strongest):
        return 0
    # A plant's first answer may be weaker than its second.
    return max(takewhile(is_shift, range(strongest, lags)), default=-1) + 1


class _Leads:
    """Regressions of the first `n` of the `values` on the past of all, and on the inputs up to some *lead* ahead.

    Attributes:
        evidence: For each lead, the most that one output has for the inputs there, beside all earlier ones.
    """

    def __init__(self, values: Array, n: int, rows: Array, lags: int) -> None:
        self._n = n
        self._m = m = len(values) - n
        self._lags = lags
        past = lagged(values, rows, range(1, lags + 1)).reshape(-1, len(rows))
        ahead = lagged(values[n:], rows, range(0, -lags, -1)).swapaxes(0, 1).reshape(-1, len(rows))
        self._terms = np.vstack([past, np.ones(len(rows)), ahead])
        self._outputs = values[:n, rows]
        size = len(self._terms)
        ridge = np.sqrt(RIDGE * len(rows)) * np.eye(size, size + n)
        upper = triangle(np.vstack([np.vstack([self._terms, self._outputs]).T, ridge]))
        left = np.cumsum(upper[::-1, size:] ** 2, axis=0)[::-1][len(past) + 1 : size + 1 : m]
        left += len(rows) * _thresholds.LEAST_NOISE**2
        self.evidence = (len(rows) - size) * np.log(left[:-1] / left[1:]).max(axis=1) - m

    def recurs(self, lead: int) -> bool:
        """Whether each half of the log shows it. After a few wrong inputs, the later ones tell of those too."""
        y, u = self._news(lead)
        halves = zip(np.array_split(y, 2), np.array_split(u, 2), strict=True)
        return all(a @ b > np.sqrt(_thresholds.EARLY / 4 * (a @ a) * (b @ b) / len(a)) for a, b in halves)

    def is_peak(self, lead: int) -> bool:
        """Whether the inputs have a fair share of their greatest weight at this lead, as an answer has one peak.

        Else the plant answers on time, and the inputs also follow something that is not logged, such as a clock.
        """
        n, m, lags = self._n, self._m, self._lags
        M = self._regression(lead + 1).coefficients(self._outputs)
        on_time = M[:, n * lags : (n + m) * lags].reshape(n, m, lags)
        return bool(np.linalg.norm(M[:, -m:]) > _thresholds.NOT_YET * np.linalg.norm(on_time, axis=(0, 1)).max())

    def direction(self, lead: int) -> float:
        """The evidence that the inputs at this lead move the outputs, against the other way round."""
        y, u = self._news(lead)
        share = y @ u
        forwards = _negentropy(u) + _negentropy(y - share * u)
        backwards = _negentropy(y) + _negentropy(u - share * y)
        return 2 * len(y) * (forwards - backwards)

    def goes_on(self, lead: int) -> bool:
        """Whether the outputs' answer to a step, if it starts at this lead, keeps the direction of that start."""
        response = self._step_response(lead + 1)
        return bool(np.sum(response[0] * response[1:].mean(axis=0)) > 0)

    def agreement(self, lead: int) -> float:
        """By how many deviations the move at this lead has the sign of what is otherwise the first answer."""
        earlier = self._regression(lead)
        size = len(earlier.gram)
        newest = np.arange(size - self._m, size) if lead else self._lags * np.arange(self._n, self._n + self._m)
        early = self._step_response(lead + 1)[0]
        agreement = np.sum(early * earlier.coefficients(self._outputs)[:, newest])
        covariance = np.linalg.inv(earlier.gram)[np.ix_(newest, newest)]
        variance = rms(earlier.residuals(self._outputs)) ** 2 @ np.diag(early @ covariance @ early.T)
        return float(agreement / np.sqrt(variance))

    def _regression(self, leads: int) -> LinearRegression:
        return LinearRegression(self._terms[: len(self._terms) - (self._lags - leads) * self._m])

    def _news(self, lead: int) -> tuple[Array, Array]:
        """What the earlier values leave of the outputs and of the inputs at this lead, as their most alike mixtures."""
        earlier = self._regression(lead)
        left = earlier.residuals(self._outputs), earlier.residuals(self._terms[len(earlier.gram) :][: self._m])
        y, u = (one / np.maximum(np.linalg.norm(one, axis=1, keepdims=True), 1e-300) for one in left)
        of_y, _, of_u = np.linalg.svd(y @ u.T)
        return of_y[:, 0] @ y, of_u[0] @ u

    def _step_response(self, leads: int) -> Array:
        """Of the model with so many leads, from its first lag on, as (lags, outputs, inputs)."""
        n, m, lags = self._n, self._m, self._lags
        M = self._regression(leads).coefficients(self._outputs)
        past = M[:, : (n + m) * lags].reshape(n, n + m, lags)
        ahead = M[:, (n + m) * lags + 1 :].reshape(n, leads, m).swapaxes(1, 2)[..., ::-1]
        driven = np.cumsum(np.concatenate([ahead, past[:, n:]], axis=-1), axis=-1)
        response = np.zeros((max(lags // 2, 2), n, m))
        for k in range(len(response)):
            response[k] = driven[..., min(k, driven.shape[-1] - 1)]
            response[k] += sum(past[:, :n, lag] @ response[k - 1 - lag] for lag in range(k))
        return response


def _negentropy(values: Array) -> float:
    """About how far their entropy is below a Gaussian's of the same variance (Neyman's smooth test)."""
    from scipy.special import erf

    uniform = erf(values / max(np.sqrt(2) * values.std(), 1e-300))
    moments = np.polynomial.legendre.legvander(uniform, _DEGREE).mean(axis=0)
    return float(np.log1p(np.sum(moments[1:] ** 2 * (2 * np.arange(1, _DEGREE + 1) + 1))) / 2)

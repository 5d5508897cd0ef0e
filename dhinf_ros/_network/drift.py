"""Taking a load that wanders, comes in cycles or dies away out of a regression.

Let the error of a linear model be white noise, a random walk and a ramp. The filter (1 - 1/z) / (1 - radius/z) makes
that white noise and a constant. The same notch at another frequency takes out a cycle. A filter commutes with the
model, so the filtered signals obey the same one.
"""

import cmath
from typing import Annotated, NamedTuple

import numpy as np
from pydantic import Field

from dhinf_ros._arrays import Array
from dhinf_ros._network.memory import Bank, all_pole, lags_of


class Notch(NamedTuple):
    """A filter with zeros on the unit circle at the `angle`, in radians a sample, and poles at the `radius`.

    The radius is the nearer to 1, the less the load changes in a sample beside the noise. For a load that dies away
    by the share `decay` in each sample, the zeros lie so far within the circle.
    """

    angle: Annotated[float, Field(ge=0, lt=np.pi)]
    radius: Annotated[float, Field(ge=0, lt=1)]
    decay: Annotated[float, Field(ge=0)] = 0.0

    @property
    def poles(self) -> list[complex]:
        pole = cmath.rect(self.radius, self.angle)
        return [pole, pole.conjugate()] if self.angle else [pole]

    def polynomial(self, radius: float) -> Array:
        """That with its roots at the angle and this radius. At the angle 0 there is only one."""
        return np.array([1, -2 * radius * np.cos(self.angle), radius**2] if self.angle else [1, -radius])

    def filtered(self, signals: Array) -> Array:
        """`signals` (count, samples) through it, from zero."""
        zeros = self.polynomial(np.exp(-self.decay))
        return all_pole(self.polynomial(self.radius), zeros @ lags_of(signals, range(len(zeros))))


Drift = tuple[Notch, ...]
"""The filters that take a log's load out. There are none if it is steady."""


def steadied(signals: Array, drift: Drift) -> Array:
    """`signals` (count, samples) through the filters, each of which starts from the first values as its zero."""
    for notch in drift:
        signals = notch.filtered(signals - signals[:, :1])
    return signals


def with_own_starts(responses: Array, drift: Drift) -> Array:
    """Free `responses` (count, samples) as the filters pass them on, and then the free responses of those filters."""
    for notch in drift:
        own = Bank.with_denominator(notch.polynomial(notch.radius)).free_responses(responses.shape[1])
        responses = np.vstack([notch.filtered(responses), own]) if len(responses) else own
    return responses

"""The operating point, and the input under which the fitted model rests there."""

from typing import NamedTuple

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._controller.local import LocalController

_DRIFTING = 0.3  # of the noise, in a sample; the mean of a log that stays in place is far nearer to rest


class OperatingPoint(NamedTuple):
    """The states `x`, the measured outputs `y` and the acting inputs `u` from which Theta measures deviations."""

    x: Array
    y: Array
    u: Array


def point_of(part: LocalController) -> OperatingPoint:
    """That of a subsystem's controller."""
    x, u = np.split(part.point, [part.structure.n])
    return OperatingPoint(x, part.structure.C @ x, u)


def resting_input(part: LocalController, noise: Array) -> Array:
    """The input (inputs,) under which the model rests at the operating point, with the neighbours at their means.

    That is the point's own input, unless the plant travelled through its log. The model x+ = M p + c then drifts by
    d = M p0 + c - x0 in each sample, and the input is changed to cancel d, by least squares in units of the `noise`.
    """
    own, test, point = part.structure, part.noise_test, point_of(part)
    if test is None or len(test.models.H) == len(test.origin):
        return point.u
    held = part.regressor.held([(own.name, signal) for signal in own.states + own.inputs])
    deviation = np.where(held.any(axis=1), held @ part.point - test.origin[: len(held)], 0)
    drift = test.origin[: own.n] + part.models.center @ deviation + test.models.center[:, -1] - point.x
    if not own.m or (np.abs(drift) < _DRIFTING * noise).all():
        return point.u
    effects = part.models.center @ held[:, own.n :]
    return np.asarray(point.u - np.linalg.lstsq(effects / noise[:, None], drift / noise, rcond=None)[0])

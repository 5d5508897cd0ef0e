"""The sizes by which a running subsystem judges its signals."""

import operator
from functools import partial

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._controller.local import LocalController
from dhinf_ros._network.model import Network

_DRIFTING = 0.3  # of the noise, in a sample; the mean of a log that stays in place is far nearer to rest
_USUAL_RESPONSE = 10.0  # samples, where neither the network file nor the tuning gives a response time


def response_time(network: Network, part: LocalController) -> float | None:
    """In seconds, as stated or else as tuned."""
    return network.subsystems[part.structure.name].response_time or part.tuned.get("response_time")


def response_samples(network: Network, part: LocalController) -> float:
    """About how long the loop takes to answer."""
    seconds = response_time(network, part)
    return seconds / network.sample_time if seconds else _USUAL_RESPONSE + part.structure.delay


def noise_of(part: LocalController) -> Array:
    """The size of the one-step error in each logged state, or zeros for a model that was given."""
    return np.linalg.norm(part.noise_test.level, axis=1) if part.noise_test else np.zeros(part.structure.n)


def acting_limits(network: Network, part: LocalController) -> tuple[Array, Array, Array]:
    """For the inputs of all members: the lowest and the highest that can act, and the largest change in a sample."""
    sides = []
    for name, member in part.structures.items():
        low, high, rate = network.subsystems[name].input_limits
        maps = part.premise.maps.get(name, {})
        learned = [(one in maps and maps[one].rate) or np.inf for one in member.inputs]
        sides.append((part.acting(low, name), part.acting(high, name), np.minimum(rate, learned)))
    low, high, rate = map(np.concatenate, zip(*sides, strict=True))
    return low, high, rate


def input_ranges(network: Network, part: LocalController) -> Array:
    """Of the inputs of all members. One with no limits has twice its range in the log, where that is known."""
    low, high, _ = acting_limits(network, part)
    ranges, test, own = high - low, part.noise_test, part.structure
    logged = 2 * np.diff(test.extent[own.n :])[:, 0] if test and test.extent is not None else np.ones(own.m)
    stand_ins = np.r_[logged, np.full(len(ranges) - own.m, logged.max(initial=0) or 1.0)]
    return np.where(np.isfinite(ranges), ranges, stand_ins)


def resting_input(part: LocalController) -> Array:
    """The input under which the fitted model rests at the operating point, with its neighbours at their means.

    That is the point's own input, unless the plant travelled through its log.
    """
    own, test, regressor = part.structure, part.noise_test, part.regressor
    point = dict(zip(own.states + own.inputs, part.point.tolist(), strict=True))
    if test is None or len(test.models.H) == len(test.origin):
        return part.point[own.n :]
    of_each = {name: regressor.at_rest(partial(operator.eq, (own.name, name))) for name in point}
    at_point, is_own = (
        sum(value * of_each[name] for name, value in point.items()),
        np.any(list(of_each.values()), axis=0),
    )
    deviation = np.where(is_own, at_point - test.origin[: regressor.size], 0)
    drift = test.origin[: own.n] + part.models.center @ deviation + test.models.center[:, -1] - part.point[: own.n]
    noise = noise_of(part)
    if not own.m or (np.abs(drift) < _DRIFTING * noise).all():
        return part.point[own.n :]
    effects = part.models.center @ np.transpose([of_each[name] for name in own.inputs])
    return np.asarray(part.point[own.n :] - np.linalg.lstsq(effects / noise[:, None], drift / noise, rcond=None)[0])

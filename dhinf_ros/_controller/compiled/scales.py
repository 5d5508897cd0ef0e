"""The sizes by which a running subsystem judges its signals."""

from dataclasses import dataclass

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._controller.local import LocalController
from dhinf_ros._network.model import Network

_USUAL_RESPONSE = 10.0  # samples, where neither the network file nor the tuning gives a response time


@dataclass(frozen=True)
class Scales:
    """The inputs are those that act, of the subsystem and then of each neighbour.

    Attributes:
        noise: The size of the one-step error in each logged state, as (states,).
        output_noise: The same for each measured output, as (outputs,).
        response_time: In seconds, as stated or else as tuned, if it is either.
        response: About how many samples the loop takes to answer.
        low: The least value of each input, as (inputs,). `high` has the greatest.
        rate: The largest change of each input in a sample, as (inputs,).
        ranges: Each input's, as (inputs,). One with no limits has twice its range in the log, where that is known.
    """

    noise: Array
    output_noise: Array
    response_time: float | None
    response: float
    low: Array
    high: Array
    rate: Array
    ranges: Array

    @property
    def is_limited(self) -> bool:
        """Whether every input has both limits."""
        return bool(np.isfinite(self.high - self.low).all())


def noise_of(part: LocalController) -> Array:
    """The size of the one-step error in each logged state, or zeros for a model that was given."""
    return np.linalg.norm(part.noise_test.level, axis=1) if part.noise_test else np.zeros(part.structure.n)


def scales_of(network: Network, part: LocalController) -> Scales:
    """Those of one subsystem's controller under this network file."""
    own, test = part.structure, part.noise_test
    seconds = network.subsystems[own.name].response_time or part.tuned.get("response_time")
    response = seconds / network.sample_time if seconds else _USUAL_RESPONSE + own.delay

    sides = []
    for name, member in part.structures.items():
        low, high, rate = network.subsystems[name].input_limits
        maps = part.premise.maps.get(name, {})
        learned = [(one in maps and maps[one].rate) or np.inf for one in member.inputs]
        sides.append((part.acting(low, name), part.acting(high, name), np.minimum(rate, learned)))
    low, high, rate = map(np.concatenate, zip(*sides, strict=True))

    logged = 2 * np.diff(test.extent[own.n :])[:, 0] if test and test.extent is not None else np.ones(own.m)
    guesses = np.r_[logged, np.full(len(low) - own.m, logged.max(initial=0) or 1.0)]
    ranges = np.where(np.isfinite(high - low), high - low, guesses)
    noise = noise_of(part)
    return Scales(noise, np.linalg.norm(own.C * noise, axis=1), seconds, response, low, high, rate, ranges)

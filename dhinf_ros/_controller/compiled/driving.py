"""How one vehicle answers its commands, and how briskly its references may therefore move."""

from dataclasses import dataclass

import numpy as np

from dhinf_ros import _thresholds
from dhinf_ros._arrays import Array
from dhinf_ros._controller.compiled.scales import Scales
from dhinf_ros._controller.loops.closed_loop import WholeModel
from dhinf_ros._network.model import Subsystem

_CRUISE = 0.8  # of the top rates, on a route; the rest is the feedback's
_UTMOST = 0.93  # the same, for a vehicle that catches up
_ON_A_PATH = 0.5  # of the top speed, unless `speed` is stated
_RAMP = 2.0  # response times from rest to the cruising rates
_SETTLED = 4  # response times, after which a step has become a steady rate
_LEAST_TOLERANCE, _LEAST_MISS = 0.005, 0.03  # metres
_SLACK = 0.15  # seconds at top speed


@dataclass(frozen=True)
class Coasting:
    """How far a vehicle goes on after a command.

    Attributes:
        gains: The steady rates over those that are commanded, as (inputs,).
        lag: The seconds by which its travel follows its commands, with the odometry's latency.
        braking: The most by which its commanded speed may fall in a second, or infinity.
        noise: That of its position, in metres.
    """

    gains: Array
    lag: float
    braking: float
    noise: float


def assumed_coasting(subsystem: Subsystem) -> Coasting:
    """Before anything is learned: that of a drive which is slower to stop than most, and stronger than it says."""
    own = subsystem.structure
    return Coasting(np.full(own.m, 1.2), 0.4 + 2 * own.sample_time, _stated_braking(subsystem), 0.003)


def _stated_braking(subsystem: Subsystem) -> float:
    return float(subsystem.input_limits[2][:-1].min() / subsystem.structure.sample_time)


@dataclass(frozen=True)
class Driving:
    """Times are in seconds, and lengths in metres.

    Attributes:
        cruise: The lowest and the highest rates of a route, as (2, inputs). `utmost` has those of any reference.
        speed: That of a route, in any direction, and `path_speed` that on a path with no times.
        ramp: The time from rest to the cruising rates.
        response: That of the loops on its lengths.
        tolerance: A distance that is within the noise.
        miss: A distance from its goal that is worth a further manoeuvre.
        slack: A lag behind its reference that means nothing yet.
    """

    coasting: Coasting
    cruise: Array
    utmost: Array
    speed: float
    path_speed: float
    ramp: float
    response: float
    tolerance: float
    miss: float
    slack: float


def driving_of(subsystem: Subsystem, model: WholeModel, scales: Scales) -> Driving:
    """For a vehicle whose fitted `model` is that of itself alone."""
    vehicle, step = subsystem.vehicle, subsystem.structure.sample_time
    assert vehicle is not None
    inputs = len(vehicle.speeds)
    gains, lags = _gains_and_lags(model, round(_SETTLED * scales.response), step)
    rates = scales.rate[:inputs] / step
    noise = float(scales.noise[:-1].max())
    coasting = Coasting(gains, max(lags[:-1].max(), step), float(rates[:-1].min()), noise)
    tops = vehicle.rate_limits * np.minimum(gains, 1)
    top = float(np.abs(tops[:, :-1]).max(axis=0).min())
    stated = subsystem.keys.speed
    cruise = _CRUISE * tops
    if stated:
        cruise[:, :-1] = (_UTMOST * tops[:, :-1]).clip(-stated, stated)
    speed = min(stated or _CRUISE * top, _UTMOST * top)
    return Driving(
        coasting,
        cruise,
        _UTMOST * tops,
        speed,
        path_speed=speed if stated else min(_ON_A_PATH * vehicle.speeds[:-1].min(), speed),
        ramp=max(_RAMP * scales.response * step, float((vehicle.speeds / rates).max())),
        response=scales.response * step,
        tolerance=max(_thresholds.WITHIN_NOISE * noise, _LEAST_TOLERANCE),
        miss=max(_thresholds.OUTLYING * noise, _LEAST_MISS),
        slack=max(_thresholds.OUTLYING * noise, _LEAST_MISS, _SLACK * top),
    )


def _gains_and_lags(model: WholeModel, samples: int, step: float) -> tuple[Array, Array]:
    """Of the straight line that each state's answer to a step in its own rate ends on."""
    state, answers = np.zeros(model.B.shape), []
    for _ in range(2 * samples):
        state = model.A @ state + model.B
        answers.append(np.diag(model.C @ state))
    times = step * np.arange(samples + 1, 2 * samples + 1)
    slopes, intercepts = np.polyfit(times, np.array(answers[samples:]), 1)
    gains = np.maximum(slopes, _thresholds.DEAD)
    return gains, -intercepts / gains

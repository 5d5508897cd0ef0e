"""Choosing the weights and the integral action from the log and the limits.

One number sets a subsystem's weights: its response time. Each input is weighed by how far a unit step in it moves
the outputs in that time, so that the loop's gain is about one at that speed.
"""

from typing import Any

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._identification.survey import Survey
from dhinf_ros._network.model import Subsystem

_HORIZON = 600  # samples
_FEWEST_SAMPLES = 4
_JITTER = 0.01  # of an input's range, that the sensors' noise may cause
_INTEGRAL_TIME = 4.0  # response times


def _choice(subsystem: Subsystem, survey: Survey) -> Array:
    """The response time, the weight of each state and input, and that of each state's integral."""
    own, keys, around, model = subsystem.structure, subsystem.keys, survey.around, survey.richer
    assert model is not None
    spread = around.spread[: own.n]
    # The first output sets the unit of z, and any others count alike over the range that the log shows.
    weights = spread[0] / spread
    if keys.performance or set(keys.weights or ()) & set(own.states):
        seen = np.linalg.norm(own.Cz[:, : own.n], axis=0)
        weights = seen if seen.any() else weights
    steps = model.own_steps([(own.name, signal) for signal in own.inputs], _HORIZON) * weights[:, None]
    reach = np.maximum.accumulate(np.linalg.norm(steps, axis=1))
    if subsystem.response_time:
        samples = subsystem.response_time / own.sample_time
    else:
        samples = _samples(subsystem, survey, reach, float(np.linalg.norm(weights * model.noise)))
    at = min(round(samples), len(reach)) - 1
    at = max(at, min(_onset(reach), len(reach) - 1))
    efforts = np.maximum(reach[at], 1e-6 * spread[0] / _ranges(subsystem, survey))
    # An input can hold one output on its set point. These are the ones that the inputs move most at length.
    lasting = np.linalg.norm(steps[min(round(_INTEGRAL_TIME * samples), len(steps)) - 1] / efforts, axis=1)
    measured = [state for state in range(own.n) if (np.eye(own.n)[state] == own.C).all(axis=1).any()]
    held = sorted(measured, key=lambda state: -lasting[state])[: own.m]
    time = samples * own.sample_time
    integral = np.where(np.isin(np.arange(own.n), held), weights / (_INTEGRAL_TIME * time), 0)
    return np.concatenate([[time], weights, efforts, integral])


def _samples(subsystem: Subsystem, survey: Survey, reach: Array, noise: float) -> float:
    """As quick as the dead time allows, and as the noise does without rattling the actuators."""
    if not reach.size:
        return _FEWEST_SAMPLES
    wanted = np.minimum(noise / (_JITTER * _ranges(subsystem, survey)), 0.5 * reach[-1])
    return max(_FEWEST_SAMPLES + 2 * _onset(reach), 1 + int(np.argmax((reach >= wanted).all(axis=1))))


def _onset(reach: Array) -> int:
    """The samples in which every input but begins to act."""
    early = reach[: 4 * _FEWEST_SAMPLES * 8]
    slopes = np.diff(early, axis=0, prepend=0)
    return int(np.argmax((np.maximum.accumulate(slopes) >= 0.05 * slopes.max(axis=0)).all(axis=1))) if reach.size else 0


def _ranges(subsystem: Subsystem, survey: Survey) -> Array:
    """Of each input: that of its limits, or where it has none about that of the log."""
    own, around = subsystem.structure, survey.around
    low, high = subsystem.limits(own.inputs)
    logged = dict(zip(around.signals, around.spread, strict=True))
    return np.where(np.isfinite(high - low), high - low, [4 * logged.get((own.name, name), 1) for name in own.inputs])


def tuned_keys(subsystem: Subsystem, survey: Survey, integrates: bool) -> dict[str, Any]:
    """Keys of a network file, to three digits, so that the printed ones give the same design."""
    own, keys = subsystem.structure, subsystem.keys
    time, *values = (float(f"{value:.3g}") for value in _choice(subsystem, survey))
    weights = dict(zip(own.states + own.inputs, values, strict=False))
    integral = {
        state: value for state, value in zip(own.states, values[len(weights) :], strict=True) if value and integrates
    }
    chosen: dict[str, Any] = {"response_time": subsystem.response_time or max(time, own.sample_time)}
    if keys.performance is None:
        named = set(keys.weights or ()) & set(own.states)
        chosen["weights"] = {name: value for name, value in weights.items() if not named or name in own.inputs} | (
            keys.weights or {}
        )
    elif not own.Cz[:, own.Cz.shape[1] - own.m :].any():
        chosen["weights"] = {name: weights[name] for name in own.inputs} | (keys.weights or {})
    chosen["integral"] = keys.integral if "integral" in keys.model_fields_set else integral
    return chosen

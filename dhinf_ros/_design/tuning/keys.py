"""The keys that `tuning: auto` adds to a subsystem. They have three digits, so that the printed ones give the same."""

from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np

from dhinf_ros import _thresholds
from dhinf_ros._arrays import Array
from dhinf_ros._controller.spare_inputs import priced_alike
from dhinf_ros._design.tuning.holding import holdable
from dhinf_ros._design.tuning.subnetwork import Subnetwork, band_mean
from dhinf_ros._design.tuning.subsystem_model import ANGLES
from dhinf_ros._network.model import Network, Subsystem

Keys = dict[str, Any]

_RATE_TIME = 0.5  # response times
_TRAVEL_TIME = 20.0  # samples
_LEAST_SCALE = 0.05  # of an output's spread


class Choice(NamedTuple):
    """The weights of a subsystem's `outputs` and `inputs`, the outputs that are `held`, and its `time` in samples."""

    outputs: Array
    inputs: Array
    held: Array
    time: Array

    def at(self, subnet: Subnetwork, name: str, time: float) -> "Choice":
        """For another response time, on a subnetwork whose outputs have their weights."""
        inputs = _input_weights(subnet, name, np.linalg.norm(subnet.Cx, axis=0), time)
        return self._replace(inputs=inputs, time=np.array(time))


def first_choices(
    network: Network, subnet: Subnetwork, tuned: Collection[str], unit: float, integrates: bool
) -> dict[str, Choice]:
    """For a group, with a guess of each response time. Only the `tuned` subsystems may get weights and integrators.

    An output's weight is `unit` over its size.
    """
    weights = np.linalg.norm(subnet.Cx, axis=0)
    sizes = _output_sizes(subnet)
    wanted = []
    for name, span in subnet.x.items():
        subsystem = network.subsystems[name]
        controlled = [span.start + subsystem.structure.states.index(state) for state in subsystem.controlled]
        if name in tuned and not stated_weights(subsystem).any():
            weights[span] = 0
            weights[controlled] = unit / sizes[controlled]
        if name in tuned and integrates and "integral" not in subsystem.keys.model_fields_set:
            wanted += [state for state in controlled if weights[state]]
    held = holdable(subnet, subnet.integrated, wanted)
    choices = {}
    for name, span in subnet.x.items():
        time = subnet.models[name].time.item() or _first_time(subnet, name, weights)
        choices[name] = Choice(
            outputs=weights[span] / subnet.state_units[subnet.logged[span]],
            inputs=_input_weights(subnet, name, weights, time),
            held=np.array([state - span.start for state in held if span.start <= state < span.stop]),
            time=np.array(time),
        )
    return choices


def _output_sizes(subnet: Subnetwork) -> Array:
    """Each logged state's spread in the log, or for one that travels, how far the log's inputs soon move it."""
    moved = band_mean(_TRAVEL_TIME, np.linalg.norm(subnet.open_loop * subnet.u_spread, axis=2))
    return np.clip(2 * moved, _LEAST_SCALE * subnet.x_spread, subnet.x_spread)


def stated_weights(subsystem: Subsystem) -> Array:
    """How much the network file weighs each logged state, or zeros where it leaves that open."""
    own = subsystem.structure
    keys = subsystem.keys
    is_stated = keys.performance or set(keys.weights or ()) & set(own.states)
    return np.linalg.norm(own.Cz[:, : own.n], axis=0) if is_stated else np.zeros(own.n)


def _first_time(subnet: Subnetwork, name: str, weights: Array) -> float:
    """A guess of the response time in samples: that in which 1% of each input's range moves x by its noise."""
    quickest = float(subnet.models[name].quickest)
    if not (subnet.models[name].ranges.size and weights.any()):
        return quickest
    moved = _effects(subnet, name, weights) * _thresholds.JITTER * subnet.models[name].ranges
    enough = (moved >= np.minimum(np.linalg.norm(weights * subnet.noise) / 2, 0.3 * moved.max(axis=0))).all(axis=1)
    return max(2 * quickest, float(1 / ANGLES[np.flatnonzero(enough).max(initial=0)]) if enough.any() else 0)


def _input_weights(subnet: Subnetwork, name: str, weights: Array, time: float) -> Array:
    """How far each of a subsystem's inputs moves the weighted x in `time` samples, in the user's units."""
    effects = band_mean(time, _effects(subnet, name, weights))
    effects = priced_alike(effects, subnet.ranges, weights, subnet.u[name], subnet.x[name])
    # An input that has next to no effect must not be used as if it were free.
    least = 1e-3 * np.linalg.norm(weights * subnet.x_spread) / subnet.u_spread[subnet.u[name]]
    return np.asarray(np.maximum(effects, least) / subnet.models[name].u_units)


def _effects(subnet: Subnetwork, name: str, weights: Array) -> Array:
    """(angles, inputs) The gain from each of a subsystem's inputs to the weighted x."""
    return np.asarray(np.linalg.norm(weights[:, None] * subnet.open_loop[..., subnet.u[name]], axis=1))


def keys_for(subsystem: Subsystem, choice: Choice, gains: str) -> Keys:
    """A subsystem's own keys win."""
    own = subsystem.structure
    keys = subsystem.keys
    outputs, inputs, held, samples = choice
    time = subsystem.response_time or max(_rounded(samples.item() * own.sample_time), own.sample_time)
    efforts = _by_name(own.inputs, inputs)
    chosen: Keys = {"gains": gains, "response_time": time}
    if keys.performance is None:
        named = {} if stated_weights(subsystem).any() else _by_name(own.states, outputs)
        chosen["weights"] = (named | efforts or {own.states[0]: 0.0}) | (keys.weights or {})
    elif not own.Cz[:, own.Cz.shape[1] - own.m :].any():
        chosen["weights"] = efforts | (keys.weights or {})
    weights = efforts | (keys.weights or {})
    rates = {name: _rounded(_RATE_TIME * time * weights[name]) for name in own.inputs if weights.get(name, 0) > 0}
    chosen["rate_weights"] = rates | keys.rate_weights
    integral = {own.states[state]: _rounded(outputs[state] / time) for state in map(int, held)}
    chosen["integral"] = keys.integral if "integral" in keys.model_fields_set else integral
    return chosen


def _by_name(names: tuple[str, ...], values: Array) -> dict[str, float]:
    return {name: _rounded(value) for name, value in zip(names, values, strict=True) if value}


def _rounded(value: float) -> float:
    return float(f"{value:.3g}")

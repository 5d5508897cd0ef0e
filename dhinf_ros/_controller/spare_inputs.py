"""Inputs that share one job, as a heater and a cooler do: how they divide it, and when one stands in for another."""

import numpy as np

from dhinf_ros._arrays import Array, spectral_radius
from dhinf_ros._controller.local import LocalController
from dhinf_ros._controller.loops.closed_loop import loaded_loop, model_of_parts, on_logged_states

# Of the other's strength. A weaker input would gain little, while the saturated one wound up for long.
_ABLE = 1 / 3
_LASTING = 10  # response times, after which a step's effect is an input's strength; a slow input has caught up by then


def priced_alike(effects: Array, ranges: Array, weights: Array, inputs: slice, outputs: slice) -> Array:
    """The prices of a subsystem's inputs: their effects, or if some are spare, alike for a share of each range.

    At the price of its effect, the weakest input would get most of the work.

    Args:
        effects: Those of the subsystem's inputs.
        ranges: Those of all inputs in its neighbourhood, of which its own are `inputs`.
        weights: Those of all outputs in its neighbourhood, of which its own are `outputs`.
    """
    has_surplus = 0 < np.count_nonzero(weights[outputs]) < len(effects)
    is_needed_nearby = len(ranges) <= np.count_nonzero(weights)
    if is_needed_nearby or not has_surplus:
        return effects
    return np.asarray((effects * ranges[inputs]).max() / ranges[inputs])


class StandIns:
    """An input stands in for another if one integrator alone drives both, and it is strong enough on that output.

    Args:
        pushes: The integrators' gains on the inputs, as (inputs, integrators), with the subsystem's own first.
        ranges: Those of the inputs.
        response: The loop's response time in samples.
    """

    def __init__(self, part: LocalController, pushes: Array, ranges: Array, response: float) -> None:
        own, effects = part.structure, np.zeros(pushes.shape)
        if own.m > len(own.integrators) > 0:
            effects[:, : len(own.integrators)] = _step_effects(part, round(_LASTING * response))
        drives = (pushes != 0) & (np.count_nonzero(pushes, axis=1) == 1)[:, None]
        self._signs = np.sign((pushes * drives).sum(axis=1))
        strengths = (effects * drives).sum(axis=1) * ranges
        lessens_error = self._signs * strengths < 0
        able = lessens_error & (np.abs(strengths) >= _ABLE * np.abs(strengths)[:, None])
        self._can = (drives @ drives.T) & able & ~np.eye(own.m, dtype=bool)

    def covered(self, shortfall: Array) -> Array:
        """Marks the inputs that have a stand-in with room, given what a limit cut off each one's last command."""
        winding = np.sign(shortfall) * self._signs
        # A stand-in that is cut the other way is about to come off its limit.
        has_room = (winding == 0) | (winding == -winding[:, None])
        return np.asarray((self._can & has_room).any(axis=1))


def vital_inputs(part: LocalController) -> Array:
    """Marks the inputs without which the loop is unstable, in a subsystem with several inputs for one integrator.

    The certificate does not cover this. It is judged on the fitted model, with the neighbours at rest.
    """
    own = part.structure
    if not own.m > len(own.integrators) == 1:
        return np.zeros(own.m, dtype=bool)
    model = model_of_parts({own.name: part})
    following, wanted = np.split(on_logged_states({own.name: part}), [part.order])

    def is_stable_without(held: Array) -> bool:
        cut, told = wanted * held[:, None], following.copy()
        told[part.order - own.known_size :] -= own.known.Bu @ cut  # the filters take the input that was applied
        loop, order = loaded_loop(model, np.vstack([told, wanted - cut]))
        return spectral_radius(loop[:order, :order]) < 1

    # A loop that needs its neighbours to be stable says nothing about its inputs.
    can_judge = is_stable_without(np.zeros(own.m))
    return np.array([can_judge and not is_stable_without(held) for held in np.eye(own.m)])


def _step_effects(part: LocalController, samples: int) -> Array:
    """How a step in each input moves each integrator's output on the fitted model, up to a common factor."""
    own = part.structure
    model = model_of_parts({own.name: part})
    # An unstable model is scaled down, or it would overflow.
    growth = max(spectral_radius(model.A), 1.0)
    held = np.block([[model.A, model.B], [np.zeros(model.B.T.shape), np.eye(own.m)]]) / growth
    states = np.linalg.matrix_power(held, samples)[: len(model.A), len(model.A) :]
    return np.asarray(own.C[[output for output, _ in own.integrators]] @ model.C @ states).T

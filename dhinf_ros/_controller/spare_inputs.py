"""Inputs that share one job, as a heater and a cooler do: how they divide it, and when one stands in for another."""

import numpy as np

from dhinf_ros import _thresholds
from dhinf_ros._arrays import Array, spectral_radius
from dhinf_ros._controller.compiled.scales import Scales
from dhinf_ros._controller.local import LocalController
from dhinf_ros._controller.loops.closed_loop import loaded_loop, model_of_parts, on_logged_states

# Of the other's strength. To take a weaker input through its range, the integrator would wind the other up for long.
_ABLE = 1 / 3
# In shares of the two ranges. A higher gain would make the taker jitter, and a lower one would wind the giver up.
_HANDOVERS = (4, 2, 1, 1 / 2, _ABLE)
_GAIN_MARGIN = 2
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

    The integrator hardly drives a weaker one. So what a limit cuts off an input is handed over to the next weaker, at
    the highest gain that the fitted loop bears.

    Args:
        pushes: The integrators' gains on the inputs, as (inputs, integrators), with the subsystem's own first.

    Attributes:
        handovers: What each input gets for a unit that is cut off each other, as (inputs, inputs).
    """

    def __init__(self, part: LocalController, pushes: Array, scales: Scales) -> None:
        own, effects = part.structure, np.zeros(pushes.shape)
        self._low, self._high, ranges = scales.low[: own.m], scales.high[: own.m], scales.ranges[: own.m]
        if own.m > len(own.integrators) > 0:
            effects[:, : len(own.integrators)] = _step_effects(part, round(_LASTING * scales.response))
        drives = (pushes != 0) & (np.count_nonzero(pushes, axis=1) == 1)[:, None]
        self._signs = np.sign((pushes * drives).sum(axis=1))
        strengths = (effects * drives).sum(axis=1) * ranges
        lessens_error = self._signs * strengths < 0
        able = lessens_error & (np.abs(strengths) >= _ABLE * np.abs(strengths)[:, None])
        self._can = (drives @ drives.T) & able & ~np.eye(own.m, dtype=bool)

        self.handovers = np.zeros((own.m, own.m))
        self._givers: list[int] = []
        ranked = np.argsort(-np.abs(strengths))
        for sharing in drives.T:
            line = [index for index in ranked.tolist() if sharing[index] and strengths[index]]
            if len(line) > 1 and lessens_error[line[0]]:
                self._hand_down(part, [index for index in line if _is_felt(part, index)], strengths, ranges)
        paths = np.linalg.matrix_power(np.eye(own.m) + np.abs(self.handovers), own.m)
        self._hands_to = np.eye(own.m) < paths.T  # at once, or through others
        takers = self.handovers.any(axis=1)
        self._signs[takers] = -np.sign(strengths[takers])

    def handed_over(self, command: Array) -> Array:
        """The command (inputs,) with the `handovers` added, and not yet cut."""
        for giver in self._givers:
            if cut := command[giver] - min(max(command[giver], self._low[giver]), self._high[giver]):
                command = command + cut * self.handovers[:, giver]
        return command

    def covered(self, aimed: Array, shortfall: Array) -> Array:
        """Marks the inputs that have a stand-in with room, given the last command and what a limit cut off it."""
        winding = np.sign(shortfall) * self._signs
        # A stand-in that is cut the other way is about to come off its limit.
        has_room = (winding == 0) | (winding == -winding[:, None])
        is_beyond = (aimed < self._low) | (aimed > self._high)  # nothing is handed over for a rate limit or a band
        hands_to = self._hands_to & is_beyond[:, None]
        # Whether a limit holds the loop up is for the giver to say, as the loop itself may ask the opposite of a taker.
        return np.asarray(((self._can | hands_to) & has_room).any(axis=1) | hands_to.any(axis=0))

    def _hand_down(self, part: LocalController, line: list[int], strengths: Array, ranges: Array) -> None:
        """Join up the inputs of the `line`, in which the strongest comes first. One that bears no gain is left out."""
        loop = _LimitedLoop(part)
        chain = line[:1]
        for taker in line[1:]:
            giver = chain[-1]
            ratio = strengths[giver] / strengths[taker]
            unit = np.zeros(self.handovers.shape)
            unit[taker, giver] = np.sign(ratio) * ranges[taker] / ranges[giver]
            helds = [np.isin(np.arange(len(ranges)), chain[first:]) for first in range(len(chain))]
            for gain in np.minimum(_HANDOVERS, abs(ratio)):
                trials = (self.handovers + factor * gain * unit for factor in (1, _GAIN_MARGIN))
                if all(loop.is_stable(held, trial) for trial in trials for held in helds):
                    self.handovers += gain * unit
                    self._givers.append(giver)
                    chain.append(taker)
                    break


def vital_inputs(part: LocalController, handovers: Array) -> Array:
    """Marks the inputs without which the loop is unstable, in a subsystem with several inputs for one integrator.

    The certificate does not cover this. It is judged on the fitted model, with the `handovers` of its `StandIns`.
    """
    own = part.structure
    if not own.m > len(own.integrators) == 1:
        return np.zeros(own.m, dtype=bool)
    loop = _LimitedLoop(part)
    # A loop that needs its neighbours to be stable says nothing about its inputs.
    can_judge = loop.is_stable(np.zeros(own.m), handovers)
    return np.array([can_judge and not loop.is_stable(held, handovers) for held in np.eye(own.m)])


class _LimitedLoop:
    """A subsystem's loop on its fitted model, with the neighbours at rest and some inputs at their limits."""

    def __init__(self, part: LocalController) -> None:
        self._known = part.structure.known
        self._model = model_of_parts({part.structure.name: part})
        self._following, self._wanted = np.split(on_logged_states({part.structure.name: part}), [part.order])

    def is_stable(self, held: Array, handovers: Array) -> bool:
        """`held` marks those inputs, as (inputs,)."""
        aimed = np.linalg.solve(np.eye(len(held)) - handovers * held, self._wanted)
        applied, told = aimed * (1 - held[:, None]), self._following.copy()
        # The filters take the input that was applied.
        told[len(told) - self._known.size :] += self._known.Bu @ (applied - self._wanted)
        loop, order = loaded_loop(self._model, np.vstack([told, applied]))
        return spectral_radius(loop[:order, :order]) < 1


def _is_felt(part: LocalController, index: int) -> bool:
    """Whether the log shows that this input has a lasting effect. One that may have none is not to be driven hard."""
    own, models = part.structure, part.models
    held = part.regressor.held([(own.name, own.inputs[index])])
    if not models.R.any():
        return True
    effect = np.linalg.norm(np.linalg.solve(models.R, models.center @ held))
    return bool(effect > _thresholds.CAN_HOLD * np.linalg.norm(models.H @ held))


def _step_effects(part: LocalController, samples: int) -> Array:
    """How a step in each input moves each integrator's output on the fitted model, up to a common factor."""
    own = part.structure
    model = model_of_parts({own.name: part})
    # An unstable model is scaled down, or it would overflow.
    growth = max(spectral_radius(model.A), 1.0)
    held = np.block([[model.A, model.B], [np.zeros(model.B.T.shape), np.eye(own.m)]]) / growth
    states = np.linalg.matrix_power(held, samples)[: len(model.A), len(model.A) :]
    return np.asarray(own.C[[output for output, _ in own.integrators]] @ model.C @ states).T

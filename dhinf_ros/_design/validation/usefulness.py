"""Predicting what each loop will do, so that no useless controller is handed over in silence."""

from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np

from dhinf_ros import _thresholds
from dhinf_ros._arrays import Array
from dhinf_ros._controller.compiled.point import resting_input
from dhinf_ros._controller.compiled.regime import regime_of
from dhinf_ros._controller.compiled.scales import noise_of
from dhinf_ros._controller.gathering import parts_around
from dhinf_ros._controller.local import Claim, LocalController, NetworkController
from dhinf_ros._controller.loops.prediction import Loads
from dhinf_ros._controller.loops.trial_step import TrialStep
from dhinf_ros._controller.outlook import Outlook, Prediction
from dhinf_ros._controller.record import SolveRecord
from dhinf_ros._controller.spare_inputs import vital_inputs
from dhinf_ros._distributed.graph import connected_pieces, with_neighbors
from dhinf_ros._distributed.groups import Group
from dhinf_ros._distributed.routes import TOGETHER
from dhinf_ros._distributed.site import Site, Steps
from dhinf_ros._errors import NoCertificate
from dhinf_ros._network.angles import nearest_turn
from dhinf_ros._network.model import Network


def predicted_together(network: Network, groups: Mapping[str, Group]) -> dict[str, Group]:
    """These groups, but with each small connected network as one."""
    together = dict(groups)
    for piece in connected_pieces(network.graph, network.names):
        if len(piece) <= TOGETHER:
            together |= dict.fromkeys(piece, tuple(name for name in network.names if name in piece))
    return together


def with_outlooks(
    site: Site,
    network: Network,
    parts: Mapping[str, LocalController],
    claim: Claim,
    wanted: Collection[str],
    bottleneck: list[str],
) -> Steps[dict[str, LocalController]]:
    """The hosted parts with their outlooks. In a large network, only the `wanted` ones get a new one.

    Every site raises `NoCertificate` if the trial step at the `bottleneck` runs away, and under `tuning: auto` for a
    loop that is useless.
    """
    groups = predicted_together(network, {name: part.proven_with for name, part in parts.items()})
    chosen = {*wanted, *predicted_together(network, {})}
    around = yield from parts_around(site, groups, parts, claim, with_neighbors=True)
    parts = dict(parts)
    useless = []
    for group in dict.fromkeys(groups[name] for name in site.hosted if name in chosen):
        nearby = {name: around[name] for name in with_neighbors(network.graph, group)}
        if not any(part.structure.m for part in nearby.values()) or not any(
            network.subsystems[one].controlled for one in group
        ):
            continue
        with np.errstate(all="ignore"):
            loads = Loads(network, nearby)
        faults = _worse_than_none(loads)
        # One place's model says nothing of where a scheduled plant can rest.
        if len(nearby) == len(group) and not nearby[group[0]].schedule:
            faults += _out_of_reach(network, loads, nearby)
        useless += [f"{group[0]}: {fault}" for fault in faults]
        for name in set(group) & set(parts):
            predictions = tuple(loads.prediction(output) for output in loads.outputs if output[0] == name)
            offsets = (
                [_offset(loads, nearby, name, one) for one in predictions] if network.keys.tuning == "auto" else []
            )
            warnings = (*faults, *filter(None, offsets), *_lost_at_limits(network, parts[name]))
            parts[name] = replace(parts[name], outlook=Outlook(predictions=predictions, warnings=warnings))
    refusals = useless if network.keys.tuning == "auto" else []
    if len(around) == len(network.names):
        whole = NetworkController(
            claim, {name: around[name] for name in network.names}, SolveRecord(bottleneck=bottleneck)
        )
        refusals += _runaway(TrialStep(network, whole))
    if fault := (yield from site.first_given(refusals)):
        raise NoCertificate(f"no useful controller was found: {fault[0]}")
    return parts


def _runaway(step: TrialStep) -> list[str]:
    if not (step.own.m and step.runs_away):
        return []
    return [f"on the fitted model, a {step} takes the inputs to their limits, and the loop runs away"]


def _worse_than_none(loads: Loads) -> list[str]:
    """A loop that is cut out of a larger one may run away, which says nothing."""
    ratio = loads.error_over_no_control()
    if not _thresholds.USELESS < ratio < np.inf:
        return []
    return [f"the loop is predicted to leave {ratio:.2g} times the error after a load that no control would leave"]


def _out_of_reach(network: Network, loads: Loads, parts: Mapping[str, LocalController]) -> list[str]:
    """Whether the fitted model has a point of rest on the stated set points, with its inputs within their limits."""
    point = {(name, signal): value for name, part in parts.items() for signal, value in part.operating_point.items()}
    stated = {(name, one): value for name in parts for one, value in network.subsystems[name].keys.set_point.items()}
    for angle in {(name, one) for name in parts for one in network.subsystems[name].free_angles} & set(stated):
        stated[angle] = float(nearest_turn(stated[angle], point[angle]))
    steps = np.array([stated.get(output, point[output]) - point[output] for output in loads.outputs])
    allowed = _thresholds.REACHED * np.abs(steps) + _thresholds.WITHIN_NOISE * loads.noise[loads.places] + 1e-300
    asked = np.array([output in stated for output in loads.outputs])
    if (np.abs(steps) <= allowed).all():
        return []
    limits = [
        np.vstack([part.acting(side) for side in network.subsystems[name].input_limits[:2]])
        for name, part in parts.items()
    ]
    bounds = np.hstack(limits) - np.concatenate([resting_input(part, noise_of(part)) for part in parts.values()])
    ends = _nearest_rest(loads, steps[asked], allowed[asked], loads.places[asked], bounds)
    misses = np.abs(ends - steps[asked]) / allowed[asked]
    if misses.max() <= 1:
        return []
    worst = int(np.argmax(misses))
    output = [one for one in loads.outputs if one in stated][worst]
    return [
        f"{'/'.join(output)} is predicted to end near {point[output] + ends[worst]:.4g}, and not on its set point of "
        f"{stated[output]:g}, as the inputs cannot hold all set points within their limits"
    ]


def _nearest_rest(loads: Loads, steps: Array, allowed: Array, places: Array, bounds: Array) -> Array:
    """The logged states at these `places`, at the point of rest that comes nearest to the `steps`."""
    model = loads.model
    # A leak too slow to matter gives an integrating plant a steady gain.
    gain = model.C[places] @ np.linalg.solve((1 + 1e-7) * np.eye(len(model.A)) - model.A, model.B)
    inputs = np.linalg.lstsq(gain / allowed[:, None], steps / allowed, rcond=None)[0]
    if ((inputs < bounds[0]) | (inputs > bounds[1])).any():
        from scipy.optimize import lsq_linear

        inputs = lsq_linear(gain / allowed[:, None], steps / allowed, tuple(bounds), method="bvls").x
    return np.asarray(gain @ inputs)


def _offset(loads: Loads, parts: Mapping[str, LocalController], name: str, prediction: Prediction) -> str:
    """A warning if an offset remains in this output."""
    own = parts[name].structure
    answer = prediction.loop
    if answer is None or any(own.C[row, own.states.index(prediction.output)] for row, _ in own.integrators):
        return ""
    lacks = f"{prediction.output} has no integrator, as the log shows no way to hold it beside the other outputs"
    if not any(part.structure.integrators for part in parts.values()):
        lacks = f"{prediction.output} has no integrator"
    if answer.offset > _thresholds.REACHED * (prediction.no_control or answer).peak:
        return f"{lacks}: a load of {prediction.size:g} in {prediction.load} leaves an offset of {answer.offset:.2g}"
    if sum(len(part.structure.integrators) for part in parts.values()) >= len(loads.inputs):
        share = loads.share_that_stays((name, prediction.output))
        return f"{lacks}: {share:.0%} of a steady load on it remains as an offset"
    return ""


def _lost_at_limits(network: Network, part: LocalController) -> list[str]:
    """Warnings where a user would expect a spare input to take over, and it may do harm instead."""
    own = part.structure
    low, high, _ = network.subsystems[own.name].input_limits
    vital = vital_inputs(part, regime_of(network, part).stand_ins.handovers)
    return [
        f"while {own.inputs[index]} is at a limit, the loop through the other inputs is predicted to be unstable"
        for index in np.flatnonzero(vital & (np.isfinite(low) | np.isfinite(high)))
    ]

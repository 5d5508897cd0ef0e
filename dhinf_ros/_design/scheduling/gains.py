"""Shaping a gain at each knot. Each starts from the one beside it, so that the gains vary smoothly."""

from collections.abc import Mapping, Sequence

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._design.tuning.keys import Keys
from dhinf_ros._design.tuning.shaping import NoGain, reshaped
from dhinf_ros._design.tuning.subsystem_model import SubsystemModel
from dhinf_ros._design.tuning.tuner import NO_GAINS, Tuner
from dhinf_ros._distributed.groups import Group, Groups, led_here, told_to_members
from dhinf_ros._distributed.site import Steps


def scheduled_gains(
    tuners: Sequence[Tuner], groups: Groups, keys: Mapping[str, Keys], first: int, varying: Sequence[str]
) -> Steps[dict[str, list[Array]]]:
    """For each hosted subsystem, its gains (knots, inputs, members' states) and response times (knots,) in samples.

    Every site raises `Infeasible` if a knot has no gain.

    Args:
        tuners: That of each knot.
        keys: Those that were chosen at the knot `first`.
        varying: The subsystems that have a scheduling signal. Any other keeps its gain of that knot.
    """
    context = tuners[first].context
    context.announce("shaping the gains over the range")
    models = []
    for tuner in tuners:
        models.append((yield from tuner.models(tuner.weighted(keys), groups, keys=keys)))
    results: dict[str, list[Array]] = {}
    failed: list[str] = []
    for group in led_here(context.site, groups):
        try:
            results |= _swept(tuners[first], group, models, first, varying)
        except NoGain:
            failed += group
    yield from context.refuse_any(failed, NO_GAINS)
    return (yield from told_to_members(context.site, groups, results))


def _swept(
    tuner: Tuner, group: Group, models: Sequence[Mapping[str, SubsystemModel]], first: int, varying: Sequence[str]
) -> dict[str, list[Array]]:
    subsystems = tuner.network.subsystems
    shaped: dict[int, tuple[Array, dict[str, float]]] = {}
    gains: dict[int, dict[str, Array]] = {}
    for knot in [first, *range(first + 1, len(models)), *reversed(range(first))]:
        here, start = dict(models[knot]), None
        if knot != first:
            start, times = shaped[knot - np.sign(knot - first)]
            here |= {name: here[name]._replace(time=np.array(time)) for name, time in times.items()}
            here |= {name: here[name]._replace(gain=gains[first][name]) for name in group if name not in varying}
        subnet = tuner.with_neighbors(group, here)
        if knot == first or set(group) & set(varying):
            untimed = [name for name in subnet.names if not (subsystems[name].response_time or here[name].gain.size)]
            rooms = {name: float(subsystems[name].needs_room) for name in subnet.names}
            shaped[knot] = reshaped(subnet, untimed, rooms, start)
        else:
            shaped[knot] = shaped[first]
        K = shaped[knot][0]
        gains[knot] = {name: K[subnet.u[name]] @ subnet.heard_by(name)[:, : subnet.size].T for name in group}
    knots = range(len(models))
    return {
        name: [np.array([gains[knot][name] for knot in knots]), np.array([shaped[knot][1][name] for knot in knots])]
        for name in group
    }

"""Giving each part of a controller its cautious levels."""

from collections.abc import Collection, Mapping
from dataclasses import replace

from dhinf_ros._controller.compiled.scales import scales_of
from dhinf_ros._controller.detuning import delay_unit_for
from dhinf_ros._controller.gathering import parts_around
from dhinf_ros._controller.local import Claim, LocalController
from dhinf_ros._controller.loops.margins import caution_for
from dhinf_ros._design.validation.usefulness import predicted_together
from dhinf_ros._distributed.site import Site, Steps
from dhinf_ros._network.model import Network


def with_cautions(
    site: Site, network: Network, parts: Mapping[str, LocalController], claim: Claim, kept: Collection[str]
) -> Steps[dict[str, LocalController]]:
    """The hosted `parts`. A small network is judged as a whole, and a large one group by group.

    Those that are `kept` in a change stay as they are. Under a hard bound a design is so quick that judging would
    double its time, so a subsystem of a large network that is in no group is left to its own node.
    """
    groups = predicted_together(network, {name: part.proven_with for name, part in parts.items()})
    around = yield from parts_around(site, groups, parts, claim)
    parts = dict(parts)
    for group in dict.fromkeys(groups[name] for name in site.hosted):
        judged = [name for name in group if name in parts and not (name in kept and parts[name].caution)]
        if not judged or not (network.estimated or len(group) > 1 or not network.graph[group[0]]):
            continue
        members = {name: around[name] for name in group}
        if schedule := members[group[0]].schedule:
            parts |= _over_range(network, members, len(schedule.knots), {name: parts[name] for name in judged})
            continue
        responses = [scales_of(network, part).response for part in members.values() if part.structure.m]
        caution = caution_for(members, delay_unit_for(min(responses))) if responses else None
        parts |= {name: replace(parts[name], caution=caution) for name in judged}
    return parts


def _over_range(
    network: Network, members: Mapping[str, LocalController], knots: int, judged: Mapping[str, LocalController]
) -> dict[str, LocalController]:
    """Each knot has its own levels, in one unit of dead time."""
    fixed = [{name: part.at_knots[knot] for name, part in members.items()} for knot in range(knots)]
    responses = [scales_of(network, part).response for own in fixed for part in own.values() if part.structure.m]
    cautions = [caution_for(own, delay_unit_for(min(responses))) for own in fixed]
    parts = {}
    for name, part in judged.items():
        assert part.schedule is not None
        own = tuple(replace(knot, caution=one) for knot, one in zip(part.schedule.knots, cautions, strict=True))
        parts[name] = replace(
            part, schedule=replace(part.schedule, knots=own), caution=own[round(part.schedule.place)].caution
        )
    return parts

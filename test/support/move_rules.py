"""The safety rules of docs/faults.md on what may move a reference.

They judge by the requests that the world has sent and the answers that it has heard.
"""

import math
from collections import defaultdict
from dataclasses import dataclass, field


@dataclass
class Seen:
    """One process. `reference` is that of its last sample, if it was under control then."""

    reference: float | None = None
    k: int = -1
    may_move_until: float = -math.inf
    set_points: list = field(default_factory=list)
    trajectory_of: int | None = None
    period: int = 0
    newest_hold: int = -1
    stated: dict | None = None


class MoveRules:
    def __init__(self, world):
        self.world = world
        self.seen = defaultdict(Seen)
        self.came_under = {}
        self.came_as = {}
        self.answers = defaultdict(dict)

    def at_request(self, host, request):
        self.came_under[host, request.token] = host.node.core.peers.order
        self.came_as[host, request.token] = next(self.world.event_numbers)

    def at_answer(self, host, request, answer):
        self.answers[request.token][host] = answer
        self.a_refused_request_moves_nothing_anywhere(request)
        if answer.refusal:
            return
        order, seen = self.came_under[host, request.token], self.seen[host]
        assert order == host.node.core.peers.order, f"{host.name} took a request of another period"
        is_first_set_point = not order.epoch and request.part and "time" not in request.part
        assert order.active or is_first_set_point, f"{host.name} took a request while it was stopped"
        samples = 2
        if self.came_as[host, request.token] < seen.newest_hold:
            return  # the hold has ended it before it began, so it may move nothing
        if request.part is None:
            seen.newest_hold = self.came_as[host, request.token]
            seen.set_points.append(None)
        elif "time" in request.part:
            samples += 2 * request.part["time"][-1] / self.world.network.sample_time + 10
            seen.trajectory_of = seen.period
        else:
            seen.set_points.append(request.part["x"])
            seen.trajectory_of = None
        seen.may_move_until = max(seen.may_move_until, max(seen.k, host.node.core.drive.k) + samples)

    def at_command(self, host):
        seen, phase, k = self.seen[host], host.node.phase, host.node.core.drive.k
        if host.subsystem.keys.set_point != seen.stated:  # by a new network file, which the operator asked for
            seen.stated, seen.may_move_until = host.subsystem.keys.set_point, k + 2
        if phase.name != "controlling":
            seen.period += seen.reference is not None
            seen.reference, seen.may_move_until = None, -math.inf
        elif phase._control.has_begun and k != seen.k:
            self.no_reference_moves_unasked(host, seen, phase._regulator.guide.reference().item(0))
            seen.k = k

    def a_refused_request_moves_nothing_anywhere(self, request):
        """With the other rule, since only a request that was taken may move a reference."""
        decided = [one for one in self.answers[request.token].values() if not one.is_undecided]
        assert len({bool(one.refusal) for one in decided}) < 2, "a refused request was taken in part"

    def no_reference_moves_unasked(self, host, seen, reference):
        before, seen.reference = seen.reference, reference
        if before is not None:
            is_asked = seen.k < seen.may_move_until
            assert is_asked or abs(reference - before) < 1e-9, f"the reference of {host.name} moved unasked"
        elif seen.trajectory_of is not None and seen.trajectory_of < seen.period:
            sampled = host.node.core.drive.sample.x.item(0)
            is_bridged = not abs(sampled - self.world.x[self.world.names.index(host.name)]) < 1e-9
            assert is_bridged or reference == sampled, f"{host.name} went back to a trajectory of an earlier period"
        elif seen.trajectory_of is None and None not in seen.set_points:
            point = host.subsystem.keys.set_point.get("x", host.node.phase.model.now._part.point[0])
            kept = seen.set_points[-1] if seen.set_points else point
            assert reference == kept or host.node.change, f"{host.name} started for {reference}, and not {kept}"

"""The safety rules of docs/faults.md, each stated once. `World` has them checked after every event.

They judge by what the world knows to be true, and not by what a node believes.
"""

import math
from collections import defaultdict, namedtuple

from move_rules import MoveRules

from dhinf_ros._controller.proof.certificate import check_groups
from dhinf_ros._controller.proof.checks import verify_controller
from dhinf_ros._protocol.design import assembled
from dhinf_ros._protocol.transport.messages import REDESIGN

OF_ONE_NODE = {"iterations", "history", "attempts"}  # a node outside the circle takes part in no solve
InControl = namedtuple("InControl", "k epoch part design")


class Rules:
    """`fit_at` is when a subsystem last had a living node with a sound sensor, and `ready_at` a driver as well."""

    def __init__(self, world):
        self.world = world
        self.runtime = world.network.keys.runtime
        self.sample_time = world.network.sample_time
        self.fit_at = defaultdict(lambda: -math.inf)
        self.ready_at = defaultdict(lambda: -math.inf)
        self.in_control = {}
        self.given_at = {}
        self.given_after_a_run = set()
        self.armings = 0
        self.moves = MoveRules(world)

    def observe(self):
        now = self.world.time
        for host in self.world.living:
            if host.senses_soundly():
                self.fit_at[host.name] = now
                if host.name not in self.world.misfits:
                    self.ready_at[host.name] = now
            order = host.node.order
            if order.active and order.epoch not in self.given_at:
                self.given_at[order.epoch] = now
                if any(other.commands for other in self.world.living):
                    self.given_after_a_run.add(order.epoch)

    def at_command(self, host, value):
        self.observe()
        self.nothing_is_commanded_before_an_enable(host)
        self.commands_keep_their_limits(host, value)
        self.an_actuator_has_one_node(host)
        if host.node.phase.name == "controlling" and value != host.safe_input:
            self.neighbours_run_one_certificate(host)
        self.moves.at_command(host)
        if host.is_safe and value != host.safe_input:
            self.no_node_leaves_its_safe_input_until_all_are_healthy(host)
            self.an_enable_is_not_remembered(host)

    def after_event(self):
        self.observe()
        for host in self.world.living:
            assert "internal error" not in host.node.order.cause, host.node.order.cause
            assert not (host.node.change and "internal error" in host.node.change.detail), host.node.change.detail
            if not host.is_safe:
                self.a_stopped_node_is_at_its_safe_input(host)
                self.a_lasting_fault_stops_every_node(host)

    def nothing_is_commanded_before_an_enable(self, host):
        assert host.commands or host.node.order.active, f"{host.name} commanded with no enable"

    def commands_keep_their_limits(self, host, value):
        keys = host.subsystem.keys
        low, high = keys.limits["u"]
        assert low <= value <= high, f"{host.name} commanded {value}"
        change = abs(value - host.last_command)
        assert value == host.safe_input or change <= keys.rate_limits["u"] * self.sample_time + 1e-9

    def an_actuator_has_one_node(self, host):
        rivals = [other for other in self.world.living if other.name == host.name and other is not host]
        assert not any(rival.commands for rival in rivals), f"two nodes command {host.name}"

    def no_node_leaves_its_safe_input_until_all_are_healthy(self, host):
        self.a_stopped_node_is_at_its_safe_input(host)
        given_at = self.given_at[host.node.order.epoch]
        for name in host.node.core.network.names:
            assert self.ready_at[name] >= given_at, f"{host.name} started while {name} was not healthy"

    def an_enable_is_not_remembered(self, host):
        epoch = host.node.order.epoch
        waited = self.world.time - self.given_at[epoch]
        allowed = self.runtime.enable_timeout + self.runtime.peer_timeout + 1
        assert epoch not in self.given_after_a_run or waited < allowed, f"{host.name} started {waited} s after enable"

    def a_stopped_node_is_at_its_safe_input(self, host):
        assert host.node.order.active, f"{host.name} is off its safe input after: {host.node.order.cause}"

    def a_lasting_fault_stops_every_node(self, host):
        # The news may take two hops, and at worst each is a peer's silence.
        allowed = 2 * self.runtime.peer_timeout + (5 + self.runtime.max_glitches) * self.sample_time
        for name in host.node.core.network.names:
            unfit_for = self.world.time - self.fit_at[name]
            assert unfit_for < allowed, f"{host.name} goes on though {name} has long been unfit"

    def an_experiment_is_asked_for(self, host):
        """By a redesign or a change, or else by the enable of a network in which no node holds a controller."""
        node = host.node
        held = any(other.node.core.design for other in self.world.living if other.node.order == node.order)
        assert node.order.kind == REDESIGN or node.change or not held, f"{host.name} is excited on an enable"

    def only_a_certified_controller_is_armed(self, host):
        """Its own inequality holds, and every other node has checked its part of the same design."""
        design = host.node.core.design
        self._check(design)
        comrades = [other for other in self.world.living if other.node.order == host.node.order]
        designs = {other.name: other.node.core.design for other in comrades}
        names = host.node.core.network.names
        if designs.keys() == set(names) and all(designs.values()):
            verify_controller(assembled({name: designs[name] for name in names}))
        self.armings += 1

    def _check(self, design):
        """A group's inequality needs the parts that its other members hold now."""
        name = design.part.structure.name
        designs = [other.node.core.design for other in self.world.living] if design.part.group else []
        parts = {one.part.structure.name: one.part for one in designs if one and one.identity == design.identity}
        parts[name] = design.part
        if set(design.part.proven_with) <= set(parts):
            check_groups(parts, [name], design.claim)

    def neighbours_run_one_certificate(self, host):
        """In any one sample. The newer controller says who is a neighbour, since a subsystem may have left."""
        core = host.node.core
        ours = InControl(core.drive.k, host.node.order.epoch, core.design.part, core.design)
        assert host.node.phase.model.now._part in (ours.part, *ours.part.at_knots)
        if host.name not in self.in_control or self.in_control[host.name].part is not ours.part:
            self._check(ours.design)
        self.in_control[host.name] = ours
        for name, theirs in self.in_control.items():
            newer, older = (ours.part, name) if ours.epoch > theirs.epoch else (theirs.part, host.name)
            if theirs.k == ours.k and older in newer.structure.neighbors:
                records = [one.design.solve.model_dump(exclude=OF_ONE_NODE) for one in (ours, theirs)]
                same = ours.design.claim == theirs.design.claim and records[0] == records[1]
                assert same, f"{host.name} and {name} run different certificates"

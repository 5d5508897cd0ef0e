"""The parts of a node that outlive its phases."""

import copy
from collections import deque
from dataclasses import dataclass, field
from typing import Any

from dhinf_ros._controller.compiled.regime import Regime, regime_of
from dhinf_ros._controller.runtime.reference.goal import Goal
from dhinf_ros._controller.runtime.sensing.senses import Senses
from dhinf_ros._data.transitions import Log
from dhinf_ros._design.solve.context import Progress
from dhinf_ros._distributed.graph import Tree
from dhinf_ros._distributed.site import Site
from dhinf_ros._network.model import Network
from dhinf_ros._protocol.change.request import ChangeRequest
from dhinf_ros._protocol.control.drive import Drive, Journal
from dhinf_ros._protocol.design import NodeDesign
from dhinf_ros._protocol.phases.experiment import Experiment
from dhinf_ros._protocol.settings import Settings, timing_for
from dhinf_ros._protocol.transport.messages import Order
from dhinf_ros._protocol.transport.peers import Peers
from dhinf_ros._protocol.transport.ports import Ports
from dhinf_ros._protocol.transport.twins import Twins


@dataclass
class Counters:
    """A miss is a sample that lacked a neighbour's message at the deadline, or that this node skipped."""

    steps: int = 0
    misses: int = 0
    saturated: int = 0
    glitches: int = 0
    cautious: int = 0  # at a slower level, or with a probe
    latencies: deque[float] = field(default_factory=lambda: deque(maxlen=1000))


@dataclass
class Results:
    """What the newest solve has shown, and the newest spell of control, which began at the sample `control_start`.

    An `experiment` with reviews has so many samples, and expects so many in all. It may leave `advice`.
    """

    experiment: tuple[int, int] | None = None
    advice: list[str] = field(default_factory=list)
    progress: Progress | None = None
    solve_time: float = 0.0
    analysis_gamma: float | None = None
    control_start: int = 0
    counters: Counters = field(default_factory=Counters)


class NodeCore:
    """What the phases and the mission work with. It knows neither of them.

    `logs` are the experiments that the design rests on, as far as this start of the node has made them.
    It `had_other_design` if an earlier start left one that it cannot use. `consent` is the operator's command behind
    the present order, if that was given here, and `intent` says what the nodes then agreed to do.
    A simulation's `scenario` holds set points and trajectories, each for after so many samples of control.
    """

    def __init__(
        self, network: Network, tree: Tree, name: str, settings: Settings, ports: Ports, incarnation: int
    ) -> None:
        self.network = network
        self.name = name
        self.incarnation = incarnation
        self.subsystem = network.subsystems[name]
        self.settings = settings
        self.timing = timing_for(network, settings)
        self.ports = ports
        self.tree = tree
        self.site = Site(network.graph, name, tree)
        self.peers = Peers(network, tree, name, settings.fingerprint(network), incarnation, self.timing, ports)
        self.twins = Twins(name, incarnation, self.timing, ports)
        is_told = settings.learns_applied_input or bool(settings.on_hardware and self.subsystem.keys.applied)
        journal = Journal(self.subsystem, ports.record, self.timing.batch, await_applied=is_told)
        self.drive = Drive(network, name, journal, self.peers, ports)
        self.senses = Senses(network, name, self.drive.actuator, settings.actuates, is_real=settings.on_hardware)
        self.experiment = Experiment(self.subsystem, settings.seed)
        self.goal = Goal(self.subsystem)
        self.scenario: list[tuple[int, dict[str, Any]]] = []
        self.design: NodeDesign | None = None
        self.had_other_design = False
        self.consent = ""
        self.intent = ""
        self.logs: list[Log] = []
        self.results = Results()

    def successor(
        self, request: ChangeRequest, order: Order, known: Peers, design: NodeDesign, logs: list[Log]
    ) -> "NodeCore":
        """This node after a change, with the same drive, goal and results. `known` has heard its peers."""
        network, name = request.network, self.name
        fingerprint = self.settings.fingerprint(network)
        revised = copy.copy(self)
        revised.network = network
        revised.subsystem = network.subsystems[name]
        revised.tree = request.tree
        revised.site = Site(network.graph, name, request.tree)
        revised.peers = Peers(network, request.tree, name, fingerprint, self.incarnation, self.timing, self.ports)
        revised.peers.succeed(order, known)
        revised.peers.foreign_stops = self.peers.foreign_stops
        revised.experiment = Experiment(revised.subsystem, self.settings.seed)
        revised.design = design
        revised.logs = logs
        return revised

    @property
    def regime(self) -> Regime | None:
        """That of the design, if there is one."""
        return regime_of(self.network, self.design.part) if self.design else None

    def keep(self, design: NodeDesign) -> None:
        """Take on a checked design. Only another one replaces it."""
        self.design = design
        self.ports.design_changed(design)

"""The parts of a node that outlive its phases."""

import copy
from dataclasses import dataclass, field

from dhinf_ros._design.solving import Progress
from dhinf_ros._logs.transitions import Log
from dhinf_ros._network.graph import Tree
from dhinf_ros._network.model import Network
from dhinf_ros._protocol.control import Counters
from dhinf_ros._protocol.design import Design
from dhinf_ros._protocol.drive import Drive
from dhinf_ros._protocol.experiment import Experiment
from dhinf_ros._protocol.guard import Guard
from dhinf_ros._protocol.health import Health
from dhinf_ros._protocol.journal import Journal
from dhinf_ros._protocol.messages import Order
from dhinf_ros._protocol.peers import Peers
from dhinf_ros._protocol.ports import Ports
from dhinf_ros._protocol.proposal import Proposal
from dhinf_ros._protocol.set_point import SetPoint
from dhinf_ros._protocol.settings import Settings, timing_for
from dhinf_ros._protocol.twins import Twins
from dhinf_ros._solver.site import Site


@dataclass
class Results:
    """What the newest solve has shown, and the newest spell of control, which began at the sample `control_start`."""

    progress: Progress | None = None
    solve_time: float = 0.0
    analysis_gamma: float | None = None
    control_start: int = 0
    counters: Counters = field(default_factory=Counters)


class Station:
    """What the phases and the mission work with. It knows neither of them.

    `logs` are the experiments that the design rests on, as far as this start of the node has made them.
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
        self.site = Site(network.graph, name, tree)
        self.peers = Peers(network, tree, name, settings.fingerprint(network), incarnation, self.timing, ports)
        self.twins = Twins(name, incarnation, self.timing, ports)
        journal = Journal(self.subsystem, ports.record, self.timing.batch, await_applied=settings.mode == "realtime")
        self.drive = Drive(self.subsystem, journal, self.peers, ports)
        guard = None if settings.mode == "playback" else Guard(self.subsystem)
        self.health = Health(network, name, guard, self.peers, self.twins, self.drive, ports)
        self.experiment = Experiment(self.subsystem, settings.seed)
        self.set_point = SetPoint(self.subsystem)
        self.design: Design | None = None
        self.logs: list[Log] = []
        self.results = Results()

    def successor(self, proposal: Proposal, order: Order, known: Peers, design: Design, logs: list[Log]) -> "Station":
        """This node after a revision, with the same drive, set point and results. `known` has heard its peers."""
        network, name = proposal.network, self.name
        fingerprint = self.settings.fingerprint(network)
        revised = copy.copy(self)
        revised.network = network
        revised.subsystem = network.subsystems[name]
        revised.site = Site(network.graph, name, proposal.tree)
        revised.peers = Peers(network, proposal.tree, name, fingerprint, self.incarnation, self.timing, self.ports)
        revised.peers.succeed(order, known)
        revised.peers.foreign_stops = self.peers.foreign_stops
        revised.experiment = Experiment(revised.subsystem, self.settings.seed)
        revised.design = design
        revised.logs = logs
        return revised

    def keep(self, design: Design | None) -> None:
        """Take on a checked design, or drop the present one."""
        if design is not None or self.design is not None:
            self.design = design
            self.ports.design_changed(design)

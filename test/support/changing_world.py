"""The simulated world with a row of subsystems that can join, leave and drift."""

import itertools
from functools import cache, partial

import numpy as np
from world import World, network_keys

import dhinf_ros as dh
from dhinf_ros._protocol.change.request import ChangeOptions, ChangeRequest
from dhinf_ros._protocol.design import NodeDesign, assembled

ROW = "abcde"
COUPLING = 0.1


def plant_of(names):
    """A wall cools a subsystem as much as it warms the next, so the ends of a row differ from its middle."""
    plant = {}
    for name in names:
        others = [other for other in names if abs(ROW.index(other) - ROW.index(name)) == 1]
        own = 0.95 - 0.02 * ROW.index(name) - COUPLING * len(others)
        plant[name] = {"A": {name: [[own]]} | {other: [[COUPLING]] for other in others}, "B": [[1.0]]}
    return plant


def tuned(keys):
    """With the noise estimated, and everything else chosen by `tuning: auto`."""
    subsystems = {name: own | {"set_point": {"x": 0}} for name, own in keys["subsystems"].items()}
    for own in subsystems.values():
        del own["weights"]
    return keys | {"noise": {"model": "estimate"}, "tuning": "auto", "subsystems": subsystems}


def keys_of(names, link_loss="none", integral=0.0):
    keys = {"integral": {"x": integral}, "expected_load": {"u": 0.4}} if integral else {}
    content = network_keys(link_loss, {"on_model_change": "warn"}, **keys)
    common = content["subsystems"]["a"]
    content["subsystems"] = {
        name: common | {"neighbors": sorted(own["A"].keys() - {name})} for name, own in plant_of(names).items()
    }
    return content


@cache
def prepared_row(names, link_loss, integral, auto):
    keys = keys_of(names, link_loss, integral)
    network = dh.load_network(tuned(keys) if auto else keys)
    return network, dh.synthesize(network, dh.simulate(keys, plant_of(names), samples=150 if auto else 30))


class ChangingWorld(World):
    """It starts with the subsystems `names` on a saved controller. `files` has the network that each would start on."""

    def __init__(self, names="abcd", seed=0, link_loss="none", integral=0.0, deployed=True, auto=False, **settings):
        super().__init__(seed, **{"samples": 150 if auto else 30} | settings)
        self.row = partial(prepared_row, link_loss=link_loss, integral=integral, auto=auto)
        self.network, self.first = self.row(names)
        self.names = ROW
        self.files = dict.fromkeys(names, self.network)
        self.saved = {
            name: NodeDesign.from_controller(self.first._record, self.network, name) for name in names if deployed
        }
        self.x, self.u, self.B = np.zeros(len(ROW)), np.zeros(len(ROW)), np.ones(len(ROW))
        self.numbers = itertools.count(1)
        self.connect(names)

    def connect(self, names):
        """The physical change."""
        self.A = 0.5 * np.eye(len(ROW))
        for name, own in plant_of(names).items():
            for other, [[entry]] in own["A"].items():
                self.A[ROW.index(name), ROW.index(other)] = entry

    def rebuild(self, names):
        """Change the plant, and start the nodes that join. Return the new network."""
        network, _ = self.row(names)
        self.connect(names)
        for name in sorted(set(names) - {host.name for host in self.living}):
            self.files[name] = network
            self.start(name)
        self.run(0.6)
        return network

    def propose(self, network=None, **terms):
        """With no network, a redesign."""
        request = ChangeRequest(
            network or self.network, ChangeOptions(number=next(self.numbers), redesign=not network, **terms)
        )
        for host in list(self.living):
            host.do(partial(host.node.on_change_request, request))
        self.rules.after_event()

    def is_changing(self):
        return any(node.change and node.change.under_way for node in self.nodes)

    def settle(self, seconds=60):
        assert self.run(seconds, lambda: not self.is_changing()), self.describe()
        self.run(0.3)

    def stages(self):
        answers = {name: host.node.status().revision for name, host in self.hosts.items()}
        return {name: answer and answer.stage for name, answer in answers.items()}

    def controller(self, names):
        """The verified controller that these nodes run."""
        nodes = {name: self.hosts[name].node for name in names}
        assert all(node.phase.name == "controlling" for node in nodes.values()), self.describe()
        controller = dh.Controller(assembled({name: node.core.design for name, node in nodes.items()}))
        controller.verify()
        return controller

"""The real protocol objects in simulated time, with a transport, sensors, clocks and processes that can fail."""

import heapq
import itertools
import math
import random
from functools import cache, partial

import numpy as np
import pytest

import dhinf_ros as dh
from dhinf_ros._controller.certificate import check_local
from dhinf_ros._logs.recording import PHASES
from dhinf_ros._network.graph import spanning_tree
from dhinf_ros._protocol.design import Design, assembled
from dhinf_ros._protocol.node import SubsystemNode
from dhinf_ros._protocol.sampling import Sampler
from dhinf_ros._protocol.settings import Settings

TS, NOISE, LIMIT, RATE, SAFE, STATE_LIMIT, PEER_TIMEOUT = 0.1, 0.002, 2.0, 25.0, -0.25, 30.0, 1.0
NAMES = ("a", "b", "c")
A = np.array([[0.8, 0.1, 0.0], [0.1, 0.7, 0.1], [0.0, 0.1, 0.9]])
PLANT = {
    name: {"A": {other: [[A[i, j]]] for j, other in enumerate(NAMES) if A[i, j]}, "B": [[1.0]]}
    for i, name in enumerate(NAMES)
}


def network_keys(link_loss="none", runtime=(), **keys):
    common = {
        "states": ["x"],
        "inputs": ["u"],
        "weights": {"x": 1, "u": 0.3},
        "limits": {"u": [-LIMIT, LIMIT], "x": [-STATE_LIMIT, STATE_LIMIT]},
        "rate_limits": {"u": RATE},
        "safe_input": {"u": SAFE},
        "excitation": {"amplitude": 1.0},
        "topics": {"x": {"topic": "x"}, "u": {"topic": "u"}},
    }
    return {
        "sample_time": TS,
        "noise": {"model": "energy", "bound": NOISE},
        "link_loss": link_loss,
        "runtime": {"peer_timeout": PEER_TIMEOUT, **dict(runtime)},
        "subsystems": {name: common | keys | {"neighbors": list(PLANT[name]["A"].keys() - {name})} for name in NAMES},
    }


@cache
def prepared(link_loss):
    network = dh.load_network(network_keys(link_loss))
    return network, dh.synthesize(network, dh.simulate(network, PLANT, samples=30))


def uncatchable(check):
    """A node turns every Exception in its ports into a fault, which would hide a failed check."""

    def checked(*arguments):
        try:
            check(*arguments)
        except Exception as error:
            pytest.fail(f"{check.__name__}: {error!r}")

    return checked


class Host:
    """One computer: a node's ports, its worker, and the checks that must hold at every call."""

    def __init__(self, world, name):
        self.world, self.name, self.alive, self.offset, self.enabled = world, name, True, 0.0, False
        self.sampler = Sampler(world.network.subsystems[name], None)
        self.sensor, self.rows, self.commands = lambda x: x, [], []
        self.node = SubsystemNode(world.network, world.tree, name, world.settings, self, self, world.rng)
        self.node.design = world.saved.get(name)
        self.phase, self.wake, self.posted = "waiting", math.inf, 0.0
        self.do(self.node.on_tick)

    def do(self, action):
        if self.alive:
            result = action()
            if self.node.due < self.wake:
                self.wake = max(self.node.due, self.now())
                self.world.at(self.wake, partial(self.tick, self.wake))
            return result

    def tick(self, planned):
        if planned == self.wake:
            self.wake = math.inf
            self.do(self.node.on_tick)

    def sample(self, x):
        if (value := self.sensor(x)) is not None:
            self.sampler.update("x", value, self.shared_time())
        if sample := self.sampler.take(self.shared_time()):
            self.node.on_sample(sample)

    def now(self):
        return self.world.time

    def shared_time(self):
        return self.world.time + self.offset

    def submit(self, job):
        self.world.at(self.now() + self.world.job_time(), partial(self.do, job))

    def post(self, callback):
        self.world.at(self.now(), partial(self.do, callback))

    def send(self, peer, message):
        self.world.transmit(self.name, peer, message)

    @uncatchable
    def command(self, u, k):
        (value,) = u
        assert self.enabled, "a command before the operator's enable"
        assert -LIMIT <= value <= LIMIT
        assert value == SAFE or abs(value - (self.commands[-1][1] if self.commands else SAFE)) <= RATE * TS + 1e-9
        self.commands.append((self.now(), value))
        self.world.u[NAMES.index(self.name)] = value

    def record(self, block):
        self.rows += [(PHASES[int(row[0])], row[1:]) for row in block]

    @uncatchable
    def status_changed(self):
        self.enabled |= self.node.order.active
        assert "internal error" not in self.node.order.cause, self.node.order.cause
        if self.node.phase == "armed" and self.phase != "armed":
            self.world.check_armed(self)
        self.phase = self.node.phase

    def design_changed(self, design):
        self.world.saved[self.name] = design


class World:
    def __init__(self, seed=0, link_loss="none", deployed=False, keys=None, **settings):
        self.network, controller = prepared(link_loss)
        if keys:
            self.network = dh.load_network(keys)
        self.rng, self.tree = random.Random(seed), spanning_tree(self.network.graph)
        self.settings = Settings("hardware", **{"samples": 14, "seed": seed} | settings)
        self.saved = {name: Design.from_controller(controller, name) for name in NAMES if deployed}
        self.time, self.events, self.order, self.hosts = 1000.0, [], itertools.count(), {}
        self.A, self.x, self.u, self.disturbance, self.delayed = A.copy(), np.zeros(3), np.zeros(3), 0.0, None
        self.loss = self.duplication = self.jitter = 0.0
        self.cut, self.tamper, self.job_time, self.armings = set(), None, lambda: 0.0, 0
        self.at(self.time + TS + 1e-4, self.step)

    def at(self, time, action):
        heapq.heappush(self.events, (time, next(self.order), action))

    def step(self):
        acting = self.u.copy()
        if self.delayed is not None:
            acting, self.delayed = self.delayed, acting
        self.x = self.A @ self.x + acting + self.disturbance + [self.rng.uniform(-NOISE, NOISE) for _ in NAMES]
        for name, host in self.hosts.items():
            host.do(partial(host.sample, self.x[NAMES.index(name)]))
        self.at(self.time + TS, self.step)

    def transmit(self, sender, peer, message):
        message = message._replace(payload=np.frombuffer(message.payload.astype(float).tobytes()))  # read-only
        if self.tamper:
            message = self.tamper(sender, peer, message)
        for _ in range(1 + (self.rng.random() < self.duplication)):
            if not {sender, peer} & self.cut and self.rng.random() >= self.loss:
                self.at(self.time + 0.001 + self.jitter * self.rng.random() ** 4, partial(self.deliver, peer, message))

    def deliver(self, peer, message):
        if host := self.hosts.get(peer):
            host.do(partial(host.node.on_message, message))

    def check_armed(self, host):
        """Its own inequality holds, and every other node has checked its part of the same design."""
        design = host.node.design
        check_local(design.part, design.claim, self.network.structures)
        designs = {name: other.node.design for name, other in self.hosts.items()}
        if all(
            other.alive and other.node.order == host.node.order and designs[name] for name, other in self.hosts.items()
        ):
            assembled(designs).verify()
        self.armings += 1

    def start(self, *names):
        for name in names or NAMES:
            self.hosts[name] = Host(self, name)
        return self

    def kill(self, name):
        self.hosts[name].alive = False

    def operator(self, command, name="a"):
        host = self.hosts[name]
        return host.do(partial(host.node.on_command, command))

    def run(self, seconds, until=lambda: False):
        end = self.time + seconds
        while not until():
            if self.events[0][0] > end:
                self.time = end
                return False
            self.time, _, action = heapq.heappop(self.events)
            action()
        return True

    @property
    def nodes(self):
        return [host.node for host in self.hosts.values() if host.alive]

    def all_in(self, phase):
        return all(node.phase == phase for node in self.nodes)

    def reach(self, phase, seconds=60):
        reached = self.run(seconds, lambda: self.all_in(phase))
        assert reached, [(node.phase, node.order.cause) for node in self.nodes]
        return self

    def enabled(self, phase="controlling"):
        self.start().run(0.5)
        self.operator("enable")
        return self.reach(phase)

    def assert_safe(self, cause, within):
        self.reach("safe", within).run(3 * TS)
        for node in self.nodes:
            assert cause in node.order.cause
            assert self.hosts[node.name].commands[-1][1] == SAFE

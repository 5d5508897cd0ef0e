"""The real protocol objects in simulated time, with a transport, sensors, clocks and processes that can fail."""

import heapq
import itertools
import math
import random
from functools import cache, partial

import numpy as np
import pytest
from rules import Rules

import dhinf_ros as dh
from dhinf_ros._distributed.graph import tree_for_nodes
from dhinf_ros._logs.bags.rows import PHASES
from dhinf_ros._protocol.control.request import Request
from dhinf_ros._protocol.control.sampling import Sampler
from dhinf_ros._protocol.design import NodeDesign
from dhinf_ros._protocol.node import SubsystemNode
from dhinf_ros._protocol.phases.before_control import Withdrawn
from dhinf_ros._protocol.settings import Settings
from dhinf_ros._protocol.transport.ports import TopicCheck

TS = 0.1
NOISE = 0.002
LIMIT = 2.0
RATE = 25.0
SAFE = -0.25
STATE_LIMIT = 30.0
BAND = 2.0
PEER_TIMEOUT = 1.0
ENABLE_TIMEOUT = 2.0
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
        "runtime": {"peer_timeout": PEER_TIMEOUT, "enable_timeout": ENABLE_TIMEOUT, **dict(runtime)},
        "subsystems": {name: common | keys | {"neighbors": list(PLANT[name]["A"].keys() - {name})} for name in NAMES},
    }


def everyday_keys(runtime=(), **keys):
    """As a user would have them: the noise is estimated, the tuning is chosen, and each state has a band."""
    content = network_keys(runtime=runtime, set_point={"x": 0}, keep_within={"x": [-BAND, BAND]}, **keys)
    for own in content["subsystems"].values():
        del own["weights"]
    return content | {"noise": {"model": "estimate"}, "tuning": "auto", "margin": 0, "memory": 0}


@cache
def prepared(link_loss, everyday=False):
    network = dh.load_network(everyday_keys() if everyday else network_keys(link_loss))
    return network, dh.synthesize(network, dh.simulate(network_keys(), PLANT, samples=100 if everyday else 30))


def uncatchable(check):
    """A node turns every Exception in its ports into a fault, which would hide a failed check."""

    def checked(*arguments):
        try:
            check(*arguments)
        except Exception as error:
            pytest.fail(f"{check.__name__}: {error!r}")

    return checked


class Host:
    """One process: a node's ports and its worker. `folder` holds the designs that survive a restart."""

    safe_input = SAFE

    def __init__(self, world, name, folder):
        self.world = world
        self.name = name
        self.folder = folder
        network = world.files[name]
        self.subsystem = network.subsystems[name]
        self.started_at = world.time
        self.whereabouts = f"the one started at {world.time:g}"
        self.alive = True
        self.offset = 0.0
        self.sampler = Sampler(self.subsystem, None)
        self.sensor = lambda x: x
        self.reading = math.nan
        self.read_at = -math.inf
        self.rows = []
        self.commands = []
        self.answers = []
        self.last_command = SAFE
        self.phase = "waiting"
        self.wake = math.inf
        self.posted = 0.0
        tree = tree_for_nodes(network.graph, network.keys.runtime.reach)
        self.node = SubsystemNode(network, tree, name, world.settings, self, self, world.rng)
        self.node.core.design = folder.get(name)

    @property
    def is_safe(self):
        return self.last_command == SAFE

    def senses_soundly(self):
        return abs(self.reading) <= STATE_LIMIT and abs(self.shared_time() - self.read_at) <= 2.5 * TS

    def do(self, action):
        if not self.alive:
            return
        action()
        if isinstance(self.node.phase, Withdrawn):
            self.world.end(self)
        elif self.node.due < self.wake:
            self.wake = max(self.node.due, self.now())
            self.world.at(self.wake, partial(self.tick, self.wake))

    def tick(self, planned):
        if planned == self.wake:
            self.wake = math.inf
            self.do(self.node.on_tick)

    def sample(self, x):
        if (value := self.sensor(x)) is not None:
            self.reading = value
            self.read_at = self.shared_time()
            self.sampler.update("x", value, self.read_at)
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

    def send(self, name, message):
        self.world.transmit(self.name, name, message)

    def preview(self):
        return self.sampler.preview(self.shared_time())

    def check_topics(self):
        return TopicCheck(refusals=("no command would arrive",)) if self.name in self.world.misfits else TopicCheck()

    @uncatchable
    def command(self, u, k):
        (value,) = u.tolist()
        self.world.rules.at_command(self, value)
        self.commands.append((self.now(), value))
        self.last_command = value
        self.world.u[self.world.names.index(self.name)] = value

    def record(self, block):
        self.rows += [(PHASES[int(row[0])], row[1:]) for row in block]

    @uncatchable
    def status_changed(self):
        if self.node.phase.name == "armed" and self.phase != "armed":
            self.world.rules.only_a_certified_controller_is_armed(self)
        if self.node.phase.name == "collecting" and self.phase != "collecting":
            self.world.rules.an_experiment_is_asked_for(self)
        self.phase = self.node.phase.name

    def request(self, part, **more):
        """Give the node a request, and return its answer, if it has one yet."""
        count = len(self.answers)
        request = Request(part, **{"token": str(next(self.world.event_numbers))} | more)
        self.world.rules.moves.at_request(self, request)
        self.do(partial(self.node.on_request, request))
        return self.answers[-1] if len(self.answers) > count else None

    @uncatchable
    def answered(self, request, answer):
        self.answers.append(answer)
        self.world.rules.moves.at_answer(self, request, answer)

    def goal_changed(self):
        pass

    def network_changed(self, network):
        self.subsystem = network.subsystems[self.name]
        if self.folder is self.world.saved:
            self.world.files[self.name] = network

    def design_changed(self, design):
        self.folder[self.name] = design


class World:
    """`hosts` has each subsystem's newest regular start, and `living` every process, duplicates too.

    `cut` are the subsystems that reach no other, and `misfits` those whose driver would receive no command.
    """

    def __init__(self, seed=0, link_loss="none", deployed=False, keys=None, everyday=False, **settings):
        self.network, controller = prepared(link_loss, everyday)
        if keys:
            self.network = dh.load_network(keys)
        self.rng = random.Random(seed)
        self.names = NAMES
        self.files = dict.fromkeys(NAMES, self.network)
        self.settings = Settings("hardware", **{"samples": 60 if everyday else 14, "seed": seed} | settings)
        self.saved = {
            name: NodeDesign.from_controller(controller._record, self.network, name) for name in NAMES if deployed
        }
        self.time = 1000.0
        self.events = []
        self.event_numbers = itertools.count()
        self.hosts = {}
        self.living = []
        self.A = A.copy()
        self.B = np.ones(3)
        self.x = np.zeros(3)
        self.u = np.zeros(3)
        self.disturbance = 0.0
        self.delayed = None
        self.loss = self.duplication = self.jitter = 0.0
        self.cut = set()
        self.misfits = set()
        self.tamper = None
        self.job_time = lambda: 0.0
        self.rules = Rules(self)
        self.at(self.time + TS + 1e-4, self.step)

    def at(self, time, action):
        heapq.heappush(self.events, (time, next(self.event_numbers), action))

    def step(self):
        acting = self.u.copy()
        if self.delayed is not None:
            acting, self.delayed = self.delayed, acting
        noise = [self.rng.uniform(-NOISE, NOISE) for _ in self.names]
        self.x = self.A @ self.x + self.B * acting + self.disturbance + noise
        for host in list(self.living):
            host.do(partial(host.sample, self.x.item(self.names.index(host.name))))
        self.at(self.time + TS, self.step)

    def transmit(self, sender, name, message):
        message = message._replace(payload=np.frombuffer(message.payload.astype(float).tobytes()))  # read-only
        if self.tamper:
            message = self.tamper(sender, name, message)
        # Two nodes that reach one actuator reach each other.
        if sender != name and {sender, name} & self.cut:
            return
        for _ in range(1 + (self.rng.random() < self.duplication)):
            if self.rng.random() >= self.loss:
                self.at(self.time + 0.001 + self.jitter * self.rng.random() ** 4, partial(self.deliver, name, message))

    def deliver(self, name, message):
        for host in self.named(name):
            host.do(partial(host.node.on_message, message))

    def named(self, name):
        return [host for host in self.living if host.name == name]

    def launch(self, name, folder):
        host = Host(self, name, folder)
        self.living.append(host)
        host.do(host.node.on_tick)
        return host

    def start(self, *names):
        for name in names or self.network.names:
            self.hosts[name] = self.launch(name, self.saved)
        return self

    def start_twice(self, name):
        """A second process of this subsystem, with a folder of its own."""
        return self.launch(name, {})

    def end(self, host):
        host.alive = False
        self.living.remove(host)

    def kill(self, name):
        self.end(self.hosts[name])

    def operator(self, command, name="a"):
        """Like a service call, it reaches every process of that name."""
        for host in self.named(name):
            host.do(partial(host.node.on_command, command))
        self.rules.after_event()

    def send(self, parts, delay=lambda: 0.0, **more):
        """One message with a part for several subsystems, which each gets after its `delay`. Return its token."""
        number = next(self.event_numbers)
        shared = {"members": tuple(parts), "digest": number, "token": str(number)} | more
        for name, part in parts.items():
            for host in self.named(name):
                self.at(self.time + delay(), partial(host.request, part, **shared))
        return shared["token"]

    def ask(self, command, name="a"):
        """Give a command, and wait for the reply."""
        self.operator(command, name)
        node = self.hosts[name].node
        assert self.run(ENABLE_TIMEOUT + 1, lambda: node.reply(command)), "the operator got no reply"
        return node.reply(command)

    def run(self, seconds, until=lambda: False):
        end = self.time + seconds
        while not until():
            if self.events[0][0] > end:
                self.time = end
                return False
            self.time, _, action = heapq.heappop(self.events)
            action()
            self.rules.after_event()
        return True

    @property
    def nodes(self):
        return [host.node for host in self.living]

    def all_in(self, phase):
        return all(host.node.phase.name == phase for host in self.living)

    def describe(self):
        return [(host.name, host.node.phase.name, host.node.order.cause) for host in self.living]

    def reach(self, phase, seconds=60):
        assert self.run(seconds, lambda: self.all_in(phase)), self.describe()
        return self

    def enabled(self, phase="controlling"):
        self.start().run(0.5)
        self.operator("enable")
        self.reach(phase)
        if phase == "controlling":
            self.run(TS, lambda: all(host.commands for host in self.living))
        return self

    def assert_safe(self, cause, within):
        self.reach("safe", within).run(3 * TS)
        for host in self.living:
            assert cause in host.node.order.cause
            assert host.commands[-1][1] == SAFE

"""Seeded schedules of faults and operators' commands. `World` checks the safety rules after every event.

As a program, `python schedules.py FIRST LAST` runs those seeds, and prints its counts and failures as JSON.
"""

import json
import random
import sys
from collections import Counter
from functools import partial

import numpy as np
import pytest
from changing_world import ChangingWorld
from world import NAMES, PEER_TIMEOUT, SAFE, STATE_LIMIT, TS, World

from dhinf_ros._protocol.transport.messages import ACCEPT_APPROXIMATE, CLEAR_ALARM, CONTROL

EVERY_NTH_CHANGES = 16
ADVICE = {
    "set aside": CLEAR_ALARM,
    "--accept-approximate": ACCEPT_APPROXIMATE,
    "no second experiment": "redesign",
    "certificate is void": "redesign",
}
"""What an operator does on reading a cause."""
DURATIONS = (0.05, 0.3, 1.5, 4.5)
GARBLINGS = ({"fingerprint": 5}, {"payload": np.zeros(7)}, {"payload": np.full(2, np.nan)}, {"sender": 9})


def kill(world, host, rng):
    world.end(host)
    if rng.random() < 0.3:
        world.saved.pop(host.name, None)
    return partial(world.start, host.name)


def duplicate(world, host, rng):
    twin = world.launch(host.name, dict(world.saved) if rng.random() < 0.5 else {})
    return lambda: twin.alive and world.end(twin)


def partition(world, host, rng):
    world.cut.add(host.name)
    return partial(world.cut.discard, host.name)


def break_sensor(world, host, rng):
    reading = rng.choice([None, np.nan, 100.0])
    host.sensor = lambda x: reading
    return partial(setattr, host, "sensor", lambda x: x)


def step_clock(world, host, rng):
    host.offset = rng.choice([-50, -0.3, 0.3, 50])
    return partial(setattr, host, "offset", 0.0)


def swap_driver(world, host, rng):
    world.misfits.add(host.name)
    return partial(world.misfits.discard, host.name)


def garble(world, host, rng):
    changes = rng.choice(GARBLINGS)

    def tamper(sender, _, message):
        return message._replace(**changes) if (sender, message.kind) == (host.name, CONTROL) else message

    world.tamper = tamper
    return partial(setattr, world, "tamper", None)


def kick(world, host, rng):
    world.x[world.names.index(host.name)] += rng.choice([-40, 5])


def load(world, host, rng):
    world.disturbance = rng.uniform(-0.5, 0.5) * (np.array(list(world.names)) == host.name)
    return partial(setattr, world, "disturbance", 0.0)


def glitch(world, host, rng):
    readings = iter([rng.choice([np.nan, 1.0, 100.0])] * rng.randint(1, 3))
    host.sensor = lambda x: next(readings, x)


def reverse(world, host, rng):
    world.B[world.names.index(host.name)] = -1
    return partial(world.B.fill, 1)


def aim(world, host, rng):
    host.request({"x": rng.uniform(-3, 3)})  # some are beyond the band


def move(world, host, rng):
    """Set points or a trajectory for several subsystems. A part may be unfit, come late, or be lost."""
    names = rng.sample(list(world.hosts), rng.randint(2, len(world.hosts)))
    ends = {name: rng.uniform(-1.5, 1.5) if rng.random() < 0.85 else 2 * STATE_LIMIT for name in names}
    delay = partial(rng.choices, [0.0, 0.02, 0.3, 5.0], [20, 10, 3, 1])
    if rng.random() < 0.4:
        world.send({name: {"x": end} for name, end in ends.items()}, lambda: delay()[0])
        return
    start = rng.choice([None, None, *(world.time / TS + ahead for ahead in (5, -10, -100))])
    parts = {name: {"time": [0.5, 3.0], "x": [end / 2, end]} for name, end in ends.items()}
    world.send(parts, lambda: delay()[0], start=start)


def hold(world, host, rng):
    for one in list(world.living) if rng.random() < 0.5 else [host]:
        one.request(None)


def command(world, host, rng):
    world.operator(rng.choice(["enable", "enable", "enable", "stop", "redesign", CLEAR_ALARM]), host.name)


EVENTS = [
    kill,
    duplicate,
    partition,
    break_sensor,
    step_clock,
    swap_driver,
    garble,
    kick,
    load,
    glitch,
    reverse,
    aim,
    move,
    hold,
    command,
]
"""Each takes the world, one of its processes and a generator, and returns what undoes it, if anything does."""


def disturb(world, rng, counts, at_once=False):
    """Return when the last of the faults ends."""
    calm_at = world.time
    for number in range(rng.randint(1, 4)):
        world.run(0 if at_once and not number else rng.expovariate(1.0))
        # Operators act when something is wrong, so a command follows most events.
        # Requests come at any time, and most of them matter only if something else happens around them.
        before, after = ([move] * (rng.random() < 0.5) for _ in range(2))
        for event in [*before, rng.choice(EVENTS), *after, *[command] * rng.choice([0, 1, 1, 2])]:
            if not world.living:
                break
            counts[event.__name__] += 1
            if undo := event(world, rng.choice(world.living), rng):
                ends_at = world.time + rng.choice(DURATIONS)
                world.at(ends_at, undo)
                calm_at = max(calm_at, ends_at)
            world.run(rng.expovariate(4.0))
    return calm_at


def recover(world, rng):
    """No hang: once the faults have passed, enabling brings every node to control, and a stop to the safe input."""

    def decided():
        return world.all_in("controlling") or not any(node.order.active for node in world.nodes)

    names = world.network.names
    world.loss = world.jitter = 0.0
    world.run(0.3)
    for name in names:
        starts = [host.started_at for host in world.named(name)]
        assert not starts or max(starts) - min(starts) < 0.002, f"{name} still runs twice"
        for host in world.named(name)[1:]:  # started at the same instant, so the operator must choose
            world.end(host)
        if not starts:
            world.start(name)
    cause = ""
    for _ in range(6):  # a fault still under way, or a log that a kick spoilt, takes one more try
        advised = (command for words, command in ADVICE.items() if words in cause)
        world.operator(next(advised, "enable"), rng.choice(names))
        assert world.run(30, decided), world.describe()
        if world.all_in("controlling"):
            break
        cause = world.nodes[0].order.cause
        world.run(0.7)
    assert world.all_in("controlling"), world.describe()
    assert world.rules.armings >= 3
    world.run(TS, lambda: all(host.commands for host in world.living))
    world.run(2 * TS)  # in which a stale goal would show
    world.operator("stop", rng.choice(names))
    world.reach("safe", 0.1)
    assert all(world.u[world.names.index(name)] == SAFE for name in names)


def join(world):
    return world.rebuild("abcd")


def leave(world):
    return world.rebuild("bc")


def learn(world):
    return None


CHANGES = [join, leave, learn]
"""Each changes the plant of a network under control, and returns the network to propose; None is a redesign."""


def run_change_schedule(seed, counts):
    """Faults strike in some stage of a change, most often around the switch."""
    rng = random.Random(seed)
    world = ChangingWorld("abc", seed, link_loss="any" if rng.random() < 0.3 else "none", samples=12).enabled()
    world.loss = rng.choice([0, 0.05, 0.2])
    world.duplication = rng.choice([0, 0.2])
    world.jitter = rng.choice([0, 0.03])
    world.job_time = lambda: 0.002 * rng.random()
    change = CHANGES[seed // EVERY_NTH_CHANGES % len(CHANGES)]
    counts[change.__name__] += 1
    before = world.network
    after = change(world)
    world.propose(after)
    change = world.hosts["b"].node.change
    stage = rng.choice(["checking", "exciting", "solving", "agreeing", "agreeing", "armed", "armed", "switched"])
    world.run(60, lambda: change.stage == stage or not change.under_way)
    world.run(rng.choice([0, 0.01, 2]) * rng.random())
    world.run(max(0.0, disturb(world, rng, counts, at_once=True) - world.time))
    world.loss = world.jitter = 0.0
    world.settle()
    world.run(3 * PEER_TIMEOUT)

    # A switch that was cut short leaves nodes on two files, and the operator starts those with the wrong one anew.
    # A stop comes first: to a joining node that was restarted this is a first start, at which an enable may wait.
    world.network = after or before
    for host in list(world.living):
        world.operator("stop", host.name)
        if host.node.core.network.fingerprint != world.network.fingerprint:
            world.end(host)
    for name in world.network.names:
        if world.files[name].fingerprint != world.network.fingerprint:
            world.files[name] = world.network
            world.saved.pop(name, None)
    world.run(3 * PEER_TIMEOUT)
    recover(world, rng)


def run_schedule(seed, counts):
    if seed % EVERY_NTH_CHANGES == EVERY_NTH_CHANGES - 1:
        run_change_schedule(seed, counts)
        return
    rng = random.Random(seed)
    kind = (
        {"everyday": True} if seed % 8 == 3 else {"link_loss": "any" if rng.random() < 0.2 else "none", "samples": 10}
    )
    world = World(seed, deployed=rng.random() < 0.8, **kind)
    world.loss = rng.choice([0, 0.05, 0.2])
    world.duplication = rng.choice([0, 0.2])
    world.jitter = rng.choice([0, 0.03, 0.15])
    world.job_time = lambda: 0.01 * rng.random()
    for name in rng.sample(NAMES, 3):
        world.start(name).run(0.3 * rng.random())
    world.operator("enable", rng.choice(NAMES))
    world.run(rng.choice([0, 1.5]))
    world.run(max(0.0, disturb(world, rng, counts) - world.time))
    recover(world, rng)


def run_schedules(seeds):
    """How often each event came, and what went wrong by seed."""
    counts = Counter()
    failures = {}
    for seed in seeds:
        try:
            run_schedule(seed, counts)
        except (AssertionError, pytest.fail.Exception) as error:
            failures[seed] = str(error)
    return counts, failures


if __name__ == "__main__":
    print(json.dumps(run_schedules(range(int(sys.argv[1]), int(sys.argv[2])))))

"""A thousand seeded schedules of faults. `World` checks every command and every arming as it happens."""

import random
from functools import partial

import numpy as np
import pytest
from world import NAMES, SAFE, World

from dhinf_ros._protocol.messages import CONTROL

GROUPS, PER_GROUP = 20, 50


def inject(world, rng):
    name = rng.choice(NAMES)
    host, later = world.hosts[name], partial(world.at, world.time + rng.choice([0.05, 0.3, 1.5]))
    kind = rng.choice(["kill", "cut", "stale", "nan", "jump", "garble", "stop", "enable", "redesign", "kick", "aim"])
    if kind == "kill" and host.alive:
        world.kill(name)
        if rng.random() < 0.3:
            world.saved.pop(name, None)
        later(partial(world.start, name))
    elif kind == "cut":
        world.cut.add(name)
        later(partial(world.cut.discard, name))
    elif kind in ("stale", "nan"):
        host.sensor = lambda x: None if kind == "stale" else np.nan
        later(lambda: setattr(host, "sensor", lambda x: x))
    elif kind == "jump":
        host.offset = rng.choice([-50, -0.3, 0.3, 50])
        later(lambda: setattr(host, "offset", 0.0))
    elif kind == "garble":
        changes = rng.choice(
            [{"fingerprint": 5}, {"payload": np.zeros(7)}, {"payload": np.full(2, np.nan)}, {"sender": 9}]
        )
        world.tamper = lambda sender, _, message: (
            message._replace(**changes) if (sender, message.kind) == (name, CONTROL) else message
        )
        later(lambda: setattr(world, "tamper", None))
    elif kind == "kick":
        world.x[NAMES.index(name)] += rng.choice([-40, 5])
    elif kind == "aim":
        host.node.on_set_point({"x": rng.uniform(-3, 3)})
    elif kind != "kill":
        world.operator(kind, name)


def run_schedule(seed):
    rng = random.Random(seed)
    world = World(seed, link_loss="any" if rng.random() < 0.2 else "none", deployed=rng.random() < 0.8, samples=10)
    world.loss, world.duplication, world.jitter = (
        rng.choice([0, 0.05, 0.2]),
        rng.choice([0, 0.2]),
        rng.choice([0, 0.03, 0.15]),
    )
    world.job_time = lambda: 0.01 * rng.random()
    for name in rng.sample(NAMES, 3):
        world.start(name).run(0.3 * rng.random())
    world.operator("enable", rng.choice(NAMES))
    for _ in range(rng.randint(1, 3)):
        world.run(rng.expovariate(1.0))
        inject(world, rng)

    # No hang: once the faults have passed, enabling brings every node to control, and a stop to the safe input.
    world.run(1.6)
    world.loss = world.jitter = 0.0
    for _ in range(4):  # a fault still under way, or a log that a kick spoilt, takes one more try
        world.operator("enable", rng.choice(NAMES))
        world.run(30, lambda: world.all_in("controlling") or world.all_in("safe"))
        if world.all_in("controlling"):
            break
        world.run(0.5)
    assert world.all_in("controlling"), [(node.phase, node.order.cause) for node in world.nodes]
    assert world.armings >= 3
    world.operator("stop", rng.choice(NAMES))
    world.reach("safe", 0.1)
    assert list(world.u) == [SAFE] * 3


@pytest.mark.parametrize("group", range(GROUPS))
def test_no_hang_no_uncertified_controller_no_command_outside_limits(group):
    for seed in range(group * PER_GROUP, (group + 1) * PER_GROUP):
        try:
            run_schedule(seed)
        except (AssertionError, pytest.fail.Exception) as error:
            raise AssertionError(f"schedule {seed}: {error}") from error

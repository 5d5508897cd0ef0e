"""`command_rate` over real DDS. Messages are counted by their stamps, so a busy driver changes no result."""

import collections
import contextlib
import math
import os
import random
import signal
import time

import pytest
from commands import DHINF, UNHURRIED, Background, processes_of, write_yaml

pytest.importorskip("rclpy", reason="rclpy is not installed")
import rclpy
from rclpy.executors import SingleThreadedExecutor
from rosgraph_msgs.msg import Clock
from sensor_msgs.msg import JointState
from trajectory_msgs.msg import JointTrajectory

import dhinf_ros as dh
from dhinf_ros._ros.node.outlets import Outlet
from dhinf_ros._ros.wiring import command_topics

SAMPLE_TIME = 0.5
PER_SAMPLE = 4
TICK = round(1e9 * SAMPLE_TIME / PER_SAMPLE)  # nanoseconds
KEEPS = 0.5


def network(topics, field="effort[{}]", **keys):
    """`topics` gives each subsystem's command topic. All are neighbours."""
    subsystems = {
        name: {
            "states": ["x"],
            "inputs": ["u"],
            "neighbors": [other for other in topics if other != name],
            "weights": {"x": 1, "u": 1},
            "limits": {"u": [-5, 5]},
            "excitation": {"amplitude": 1},
            "topics": {
                "x": {"topic": "/states", "field": f"position[{name}]"},
                "u": {"topic": topic, "field": field.format(name)},
            },
            **keys,
        }
        for name, topic in topics.items()
    }
    runtime = UNHURRIED | {
        "command_rate": PER_SAMPLE / SAMPLE_TIME,
        "deadline": 0.9,
        "state_timeout": 1000,
        "frozen_samples": 0,
        "on_model_change": "warn",
    }
    noise = {"model": "energy", "bound": 0.05}
    return {"sample_time": SAMPLE_TIME, "noise": noise, "runtime": runtime, "subsystems": subsystems}


def nanoseconds(stamp):
    return stamp.sec * 10**9 + stamp.nanosec


class Driver:
    """Notes the `stamps` of the commands on /a, and the `phases` in which the subsystem a answered each sample."""

    def __init__(self, context, stack, folder):
        self.node = rclpy.create_node("driver", context=context)
        self.states = {}
        self.commands = {}
        self.stamps = []
        self.phases = {}
        self._stack = stack
        self._folder = folder
        self._executor = SingleThreadedExecutor(context=context)
        self._executor.add_node(self.node)
        self._sensor = self.node.create_publisher(JointState, "/states", 10)
        self.node.create_subscription(JointState, "/a", self._on_command, 1000)
        self.node.create_subscription(JointState, "/dhinf/a/sample", self._on_row, 1000)

    def _on_command(self, message):
        self.commands = dict(zip(message.name, message.effort, strict=True))
        self.stamps.append(nanoseconds(message.header.stamp))

    def _on_row(self, row):
        self.phases[round(nanoseconds(row.header.stamp) / 1e9 / SAMPLE_TIME)] = row.header.frame_id

    def start(self, command, *options):
        words = [*DHINF, command, self._folder / "network.yaml", *options]
        return self._stack.enter_context(Background(self._folder / f"{command}.txt", words))

    def sense(self):
        self._sensor.publish(JointState(name=list(self.states), position=list(self.states.values())))
        self.spin(0.005)

    def spin(self, seconds=0.05):
        self._executor.spin_once(timeout_sec=seconds)

    def until(self, condition, step):
        deadline = time.monotonic() + 60
        while not condition():
            assert time.monotonic() < deadline, [file.read_text() for file in self._folder.glob("*.txt")]
            step()


@pytest.fixture
def driver(domain, tmp_path):
    with contextlib.ExitStack() as stack:
        context = rclpy.Context()
        rclpy.init(context=context)
        stack.callback(rclpy.shutdown, context=context)
        driver = Driver(context, stack, tmp_path)
        stack.callback(driver.node.destroy_node)
        yield driver


@pytest.mark.parametrize("topics", [{"a": "/a"}, {"a": "/a", "b": "/a"}], ids=["lone", "shared topic"])
def test_every_tick_of_a_simulated_clock_brings_a_command_in_every_phase(driver, tmp_path, topics):
    write_yaml(tmp_path / "network.yaml", network(topics))
    clock = driver.node.create_publisher(Clock, "/clock", 10)
    driver.states = dict.fromkeys(topics, 0.0)
    rng = random.Random(0)
    now = 0

    def tick():
        nonlocal now
        now += TICK
        if now // TICK % PER_SAMPLE == PER_SAMPLE - 1:
            for name, x in driver.states.items():
                driver.states[name] = KEEPS * x + driver.commands.get(name, 0.0) + rng.uniform(-0.01, 0.01)
        driver.sense()
        time.sleep(0.003)  # the states go first
        message = Clock()
        message.clock.sec, message.clock.nanosec = divmod(now, 10**9)
        clock.publish(message)
        if driver.stamps:
            driver.until(lambda: now in driver.stamps[-10:], driver.spin)

    def has_passed(phase):
        return list(driver.phases.values()).count(phase) > 2

    up = driver.start("up", "--out", tmp_path / "run", "--use-sim-time", "--samples", 40)
    driver.until(lambda: "all nodes are up" in up.output, tick)
    driver.start("enable")
    driver.until(lambda: has_passed("controlling"), tick)
    driver.start("stop")
    driver.until(lambda: has_passed("safe"), tick)
    ticks = collections.Counter(stamp // TICK // PER_SAMPLE for stamp in set(driver.stamps))
    whole = {phase for k, phase in driver.phases.items() if ticks[k] == PER_SAMPLE}
    assert whole >= {"collecting", "solving", "armed", "controlling", "safe"}
    assert "fault" not in up.output


@pytest.mark.parametrize("topics", [{"a": "/a"}, {"a": "/a", "b": "/b"}], ids=["lone", "silent neighbour"])
def test_commands_fill_a_sample_on_the_wall_clock(driver, tmp_path, topics):
    keys = network(topics)
    write_yaml(tmp_path / "network.yaml", keys)
    plant = {name: {"A": {other: [[KEEPS * (other == name)]] for other in topics}, "B": [[1]]} for name in topics}
    dh.synthesize(keys, dh.simulate(keys, plant, samples=40)).save(tmp_path / "saved.json")
    driver.states = dict.fromkeys(topics, 0.0)

    def await_a_full_sample(phase):
        """A busy machine may rob any one sample of a repeat, but not each."""
        since = time.time() // SAMPLE_TIME

        def is_there():
            counts = collections.Counter(stamp // TICK // PER_SAMPLE for stamp in driver.stamps)
            return any(k > since and own == phase and counts[k] >= PER_SAMPLE for k, own in driver.phases.items())

        driver.until(is_there, driver.sense)

    up = driver.start("up", "--out", tmp_path / "run", "--controller", tmp_path / "saved.json")
    driver.until(lambda: "all nodes are up" in up.output, driver.sense)
    driver.start("enable")
    await_a_full_sample("controlling")
    if "b" in topics:
        neighbour = processes_of(tmp_path / "run")["subsystems 1 2"]
        os.kill(neighbour, signal.SIGSTOP)
        try:
            await_a_full_sample("controlling")
        finally:
            os.kill(neighbour, signal.SIGCONT)
    else:
        driver.start("redesign")
        await_a_full_sample("collecting")
    driver.start("stop")
    await_a_full_sample("safe")


class SharedTrajectory:
    """The outlet of two joints under position commands, which is told the time, and what a subscriber got from it."""

    def __init__(self, driver, **keys):
        joints = dh.load_network(network({"a": "/arm", "b": "/arm"}, "points[0].positions[{}]", **keys))
        self.outlet = Outlet(driver.node, *command_topics(joints), joints)
        self._driver = driver
        self._points = []
        driver.node.create_subscription(
            JointTrajectory, "/arm", lambda message: self._points.extend(message.points), 50
        )
        driver.until(lambda: driver.node.count_subscribers("/arm"), driver.spin)

    def give(self, name, position, now):
        self.outlet.give(name, {(name, "u"): position}, int(now / SAMPLE_TIME), now)

    def received_until(self, positions):
        """Each point's positions, and the seconds in which it is due."""
        self._driver.until(lambda: self._points and list(self._points[-1].positions) == positions, self._driver.spin)
        return [(*point.positions, nanoseconds(point.time_from_start) / 1e9) for point in self._points]


def test_a_shared_topic_is_repeated_whole_while_an_owner_is_late_and_its_point_stays_due(driver):
    arm = SharedTrajectory(driver)
    arm.give("a", 1.0, 10.0)
    arm.give("b", 2.0, 10.0)
    arm.outlet.tick(10.125)
    arm.outlet.begin_sample(10.5)
    arm.give("a", 3.0, 10.5)
    for now in (10.5, 10.625, 10.75, 10.875):
        arm.outlet.tick(now)
    arm.give("b", 4.0, 10.95)
    assert arm.received_until([3, 4]) == [(1, 2, 0.5), (1, 2, 0.375), *[(1, 2, 0.125)] * 3, (3, 4, 0.5)]


def test_nothing_goes_out_while_an_entry_is_unknown(driver):
    arm = SharedTrajectory(driver, safe_input={"u": "hold"})
    arm.give("a", 1.0, 10.0)
    arm.give("a", 1.5, 10.1)  # as on a stop, which goes out at once
    arm.give("a", 1.5, 10.5)
    for now in (10.6, 10.99, 11.2):
        arm.outlet.tick(now)
    arm.give("a", 1.5, 11.5)
    arm.give("b", 2.0, 11.5)
    arm.give("b", math.nan, 11.55)
    arm.outlet.tick(11.75)
    arm.give("b", 3.0, 11.8)
    assert arm.received_until([1.5, 3]) == [(1.5, 2, 0.5), (1.5, 3, 0.5)]

"""The nodes that stand in for hardware: a simulated plant, and a player of logs."""

import json
import math
import time
from abc import ABC, abstractmethod
from functools import partial

import numpy as np
from std_msgs.msg import Float64MultiArray, String

from dhinf_ros._arrays import Array
from dhinf_ros._errors import DhinfError
from dhinf_ros._network.naming import PLANT_NODE, PLAYER_NODE, RESULT_TOPIC, topic
from dhinf_ros._network.plant import load_plant
from dhinf_ros._ros.loop import LATCHED, Loop, declare_parameters, live_qos
from dhinf_ros._ros.node.wire import ANSWER, STATE
from dhinf_ros._ros.run import Run
from dhinf_ros._simulation.gain_meter import GainMeter
from dhinf_ros._simulation.simulator import Scenario, Simulator

_DOZE = 0.02


class _SampleSource(ABC):
    """Publishes each subsystem's state, and repeats it to those that have never answered: they may join late."""

    def __init__(self, loop: Loop, run: Run, node_name: str, answer_topic: str) -> None:
        self._loop = loop
        self._run = run
        self._ros = loop.node(node_name, lean=True)
        self._k = 0
        self._repeat_at = 0.0
        self._repeat_period = max(0.25, 0.01 * len(run.network.names))
        self._unanswered = set(run.network.names)
        self._unheard = set(run.network.names)
        self._publishers = {}
        qos = live_qos(run.settings)
        self._states: dict[str, bytes] = {}
        for name in run.network.names:
            self._publishers[name] = self._ros.create_publisher(Float64MultiArray, topic(name, "state"), qos)
            self._ros.create_subscription(
                Float64MultiArray, topic(name, answer_topic), partial(self._on_answer, name), qos, raw=True
            )

    @abstractmethod
    def _values(self, name: str) -> Array: ...

    @abstractmethod
    def _advance(self) -> None: ...

    @abstractmethod
    def _take(self, name: str, start: int, u: Array) -> bool:
        """Return whether this is an answer of the right size."""

    def _publish(self) -> None:
        self._unanswered = set(self._publishers)
        self._repeat_at = time.monotonic() + self._repeat_period
        # All are packed first, since each message wakes a process that competes with this one.
        self._states = {name: STATE.pack((self._k,), self._values(name)) for name in self._publishers}
        for name, publisher in self._publishers.items():
            publisher.publish(self._states[name])

    def _on_answer(self, name: str, packed: bytes) -> None:
        try:
            (k, start), u, _ = ANSWER.unpack(packed)
        except DhinfError:
            return  # no node sent this
        if self._take(name, start, u) and k == self._k:
            self._unanswered.discard(name)
            self._unheard.discard(name)
            if not self._unanswered and self._run.settings.paced_by_nodes:
                self._advance()

    def tick(self, now: float) -> float:
        if now >= self._repeat_at:
            self._repeat_at = now + self._repeat_period
            for name in self._unheard:
                self._publishers[name].publish(self._states[name])
        return self._repeat_at

    def close(self) -> float:
        return 0.05


class Player(_SampleSource):
    """Feeds a log to the nodes, one sample each time that all have asked for the next."""

    def __init__(self, loop: Loop, run: Run) -> None:
        from dhinf_ros._logs.playback import playback

        super().__init__(loop, run, PLAYER_NODE, "next")
        declare_parameters(self._ros, run, "player")
        tape = playback(run.network, run.logs)
        self._frames = iter(tape.frames())
        self._signals = {
            name: tape.log.of([(name, signal) for signal in own.signals])
            for name, own in run.network.sensed.subsystems.items()
        }
        self._advance()

    def _values(self, name: str) -> Array:
        own = self._run.network.sensed.structures[name]
        x, u, exogenous = np.split(self._signals[name][:, self._column], [own.n, own.n + own.m])
        outputs = len(self._run.network.structures[name].C)  # a vehicle's node works out its own
        if vehicle := self._run.network.subsystems[name].vehicle:
            u = vehicle.rates(u)
        return np.concatenate([x, exogenous, (own.C @ x)[:outputs], u])

    def _take(self, name: str, start: int, u: Array) -> bool:
        return not len(u)

    def _advance(self) -> None:
        if frame := next(self._frames, None):
            self._k, self._column = frame
            self._publish()


class SimulatedPlant(_SampleSource):
    """In real time it steps on its own clock with the newest commands.

    Unless the run is unbroken, it is put at rest when control starts.
    """

    def __init__(self, loop: Loop, run: Run) -> None:
        super().__init__(loop, run, PLANT_NODE, "command")
        declare_parameters(self._ros, run, "plant")
        assert run.plant is not None
        plant = load_plant(run.plant, run.network.structures)
        self._simulator = Simulator(run.network, plant, run.settings.seed)
        self._scenario = Scenario(run.network, plant)
        self._commands = self._simulator.u0.copy()
        self._applied = self._simulator.u0
        self._results = self._ros.create_publisher(String, RESULT_TOPIC, LATCHED)
        self._meter: GainMeter | None = None
        self._start = 0
        self._late = 0
        self._slips = 0
        self._step_at = math.inf
        self._publish()

    def _publish(self) -> None:
        self._y = self._simulator.measured()
        super()._publish()

    def _values(self, name: str) -> Array:
        plant = self._simulator
        parts = plant.reading(name), plant.exogenous[plant.es[name]], self._y[plant.ys[name]]
        return np.concatenate((*parts, self._applied[plant.us[name]]))

    def _take(self, name: str, start: int, u: Array) -> bool:
        own = self._simulator.us[name]
        if fits := len(u) == own.stop - own.start:
            vehicle = self._run.network.subsystems[name].vehicle
            self._commands[own] = vehicle.rates(u) if vehicle else u
            self._start = max(self._start, start)
        return bool(fits)

    def tick(self, now: float) -> float:
        if self._run.settings.paced_by_nodes:
            return super().tick(now)
        sample_time = self._run.network.sample_time
        if self._step_at == math.inf and all(
            publisher.get_subscription_count() for publisher in self._publishers.values()
        ):
            self._step_at = now + sample_time
        if now >= self._step_at:
            self._step_on_the_clock()
        repeat_at = super().tick(now)
        if 0 < (left := self._step_at - time.monotonic()) < _DOZE:
            time.sleep(left)  # one waking for all the commands costs less than one for each
        return min(self._step_at, repeat_at)

    def _step_on_the_clock(self) -> None:
        for _ in range(2):  # late commands of the sample before may come first
            self._loop.catch_up(len(self._unanswered))
        if measuring := self._measuring():
            self._late += len(self._unanswered)
        self._advance()
        # If the states went out over half a sample late, the clock slips: the nodes would have had no time.
        now = time.monotonic()
        sample_time = self._run.network.sample_time
        slipped = int((now - self._step_at) / sample_time + 0.5)
        self._step_at = (now if slipped else self._step_at) + sample_time
        if measuring:
            self._slips += slipped

    def _measuring(self) -> bool:
        return self._meter is not None and self._meter.steps < (self._run.settings.steps or math.inf)

    def _advance(self) -> None:
        self._applied = self._commands.copy()
        measured = self._meter if self._measuring() else None
        if measured:
            measured.add(self._applied)
        if measured and self._run.settings.unbroken:
            self._simulator.load = self._scenario.load_after(self._k - self._start)
        self._simulator.step(self._applied)
        self._k += 1
        if self._k == self._start:
            if not self._run.settings.unbroken:
                self._simulator.rest(exogenous=False)
            self._meter = GainMeter(self._simulator)
            self._late = self._slips = 0
        self._publish()
        if measured and not self._measuring():
            result = {"measured_gain": measured.gain, "late_commands": self._late, "slips": self._slips}
            self._results.publish(String(data=json.dumps(result)))

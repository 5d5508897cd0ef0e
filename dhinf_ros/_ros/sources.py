"""The nodes that stand in for hardware: a simulated plant, and a player of logs."""

import json
import math
import time
from abc import ABC, abstractmethod
from functools import partial

import numpy as np
from sensor_msgs.msg import JointState
from std_msgs.msg import Float64MultiArray, String

from dhinf_ros._arrays import Array
from dhinf_ros._network.naming import RESULT_TOPIC, topic
from dhinf_ros._ros.codec import doubles, stamp
from dhinf_ros._ros.loop import LATCHED, Loop, live_qos
from dhinf_ros._ros.run import Run
from dhinf_ros._simulation.gain_meter import GainMeter
from dhinf_ros._simulation.plant import load_plant
from dhinf_ros._simulation.simulator import Simulator

_DOZE = 0.02


class _Source(ABC):
    """Publishes each subsystem's state, and repeats it to those that have not answered: they may have joined late."""

    def __init__(self, loop: Loop, run: Run, name: str, answer_topic: str) -> None:
        self._loop, self._run, self._ros = loop, run, loop.node(name, lean=True)
        self._k, self._repeat_at, self._repeat_period = 0, 0.0, max(0.25, 0.01 * len(run.network.names))
        self._unanswered = set(run.network.names)
        self._states = {}
        for name, subsystem in run.network.subsystems.items():
            own, keys = subsystem.structure, subsystem.keys
            message = JointState(
                name=[*own.states, *keys.exogenous, *(f"#y{row}" for row in range(len(own.C))), *own.inputs]
            )
            self._states[name] = (
                self._ros.create_publisher(JointState, topic(name, "state"), live_qos(run.settings)),
                message,
            )
            self._ros.create_subscription(
                Float64MultiArray, topic(name, answer_topic), partial(self._on_answer, name), live_qos(run.settings)
            )

    @abstractmethod
    def _values(self, name: str) -> Array: ...

    @abstractmethod
    def _advance(self) -> None: ...

    def _publish(self) -> None:
        self._unanswered = set(self._states)
        self._repeat_at = time.monotonic() + self._repeat_period
        for name, (publisher, message) in self._states.items():
            stamp(message, self._k * self._run.network.sample_time)
            message.header.frame_id, message.position = str(self._k), doubles(self._values(name))
            publisher.publish(message)

    def _on_answer(self, name: str, message: Float64MultiArray) -> None:
        if len(message.layout.dim) == 2 and message.layout.dim[0].size == self._k:
            self._unanswered.discard(name)
            if not self._unanswered and self._run.settings.paced_by_nodes:
                self._advance()

    def tick(self, now: float) -> float:
        if now >= self._repeat_at:
            self._repeat_at = now + self._repeat_period
            for name in self._unanswered:
                self._states[name][0].publish(self._states[name][1])
        return self._repeat_at

    def close(self) -> float:
        return 0.05


class Player(_Source):
    def __init__(self, loop: Loop, run: Run) -> None:
        from dhinf_ros._logs.playback import playback

        super().__init__(loop, run, "dhinf_player", "next")
        tape = playback(run.network, run.logs)
        self._frames = iter(tape.frames())
        self._signals = {
            name: tape.log.of([(name, signal) for signal in own.signals])
            for name, own in run.network.subsystems.items()
        }
        self._advance()

    def _values(self, name: str) -> Array:
        own = self._run.network.structures[name]
        x, u, exogenous = np.split(self._signals[name][:, self._column], [own.n, own.n + own.m])
        return np.concatenate([x, exogenous, own.C @ x, u])

    def _advance(self) -> None:
        if frame := next(self._frames, None):
            self._k, self._column = frame
            self._publish()


class SimulatedPlant(_Source):
    """In real time it steps on its own clock with the newest commands. It is put at rest when control starts."""

    def __init__(self, loop: Loop, run: Run) -> None:
        super().__init__(loop, run, "dhinf_plant", "command")
        assert run.plant is not None
        self._simulator = Simulator(run.network, load_plant(run.plant, run.network.structures), run.settings.seed)
        self._commands, self._applied = self._simulator.u0.copy(), self._simulator.u0
        self._results = self._ros.create_publisher(String, RESULT_TOPIC, LATCHED)
        self._meter: GainMeter | None = None
        self._start, self._late, self._slips, self._step_at = 0, 0, 0, math.inf
        self._publish()

    def _publish(self) -> None:
        self._y = self._simulator.measured()
        super()._publish()

    def _values(self, name: str) -> Array:
        plant = self._simulator
        parts = plant.sensed[plant.xs[name]], plant.exogenous[plant.es[name]], self._y[plant.ys[name]]
        return np.concatenate((*parts, self._applied[plant.us[name]]))

    def _on_answer(self, name: str, message: Float64MultiArray) -> None:
        own = self._simulator.us[name]
        if len(message.data) == own.stop - own.start and len(message.layout.dim) == 2:
            self._commands[own] = message.data
            self._start = max(self._start, message.layout.dim[1].size)
            super()._on_answer(name, message)

    def tick(self, now: float) -> float:
        if self._run.settings.paced_by_nodes:
            return super().tick(now)
        sample_time = self._run.network.sample_time
        if self._step_at == math.inf and all(
            publisher.get_subscription_count() for publisher, _ in self._states.values()
        ):
            self._step_at = now + sample_time
        if now < self._step_at < now + _DOZE:  # one waking for all the commands costs less than one for each
            time.sleep(self._step_at - now)
            now = time.monotonic()
        if now >= self._step_at:
            for _ in range(2):  # late commands of the sample before may come first
                self._loop.catch_up(len(self._unanswered))
            # After a stall the clock slips, since a burst of samples would leave the nodes no time.
            slipped = int((now - self._step_at) / sample_time + 0.5)
            self._step_at = now + sample_time if slipped else self._step_at + sample_time
            if self._measuring():
                self._late, self._slips = self._late + len(self._unanswered), self._slips + slipped
            self._advance()
        return min(self._step_at - _DOZE / 2, super().tick(now))

    def _measuring(self) -> bool:
        return self._meter is not None and self._meter.steps < (self._run.settings.steps or math.inf)

    def _advance(self) -> None:
        self._applied = self._commands.copy()
        measured = self._meter if self._measuring() else None
        if measured:
            measured.add(self._applied)
        self._simulator.step(self._applied)
        self._k += 1
        if self._k == self._start:
            self._simulator.rest(exogenous=False)
            self._meter, self._late, self._slips = GainMeter(self._simulator), 0, 0
        self._publish()
        if measured and not self._measuring():
            result = {"measured_gain": measured.gain, "late_commands": self._late, "slips": self._slips}
            self._results.publish(String(data=json.dumps(result)))

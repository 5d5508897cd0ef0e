"""Two coupled heaters on real DDS, in the test's own process and on a /clock that waits for the nodes' commands.

It shares no code with dhinf_ros, and no result depends on how fast the machine is.
"""

import math
import random

import numpy as np
from commands import wait_for
from sensor_msgs.msg import JointState
from std_msgs.msg import Float64
from threaded_rig import ThreadedRig

SIDES = ("left", "right")
A = np.array([[0.7, 0.2], [0.2, 0.6]])
GAIN = 0.1
WARM = 40.0
POWER = 35.0
SAFE = 0.0
SAMPLE_TIME = 10
_GONE_AFTER = 2.0
# True seconds for a sample. While a test waits for a process to start, fast samples would only slow that down.
_IDLE_PAUSE = 0.1
_HURRIED_PAUSE = 0.02


def heater_network(**runtime):
    def side(name, other):
        return {
            "states": ["temperature"],
            "inputs": ["power"],
            "neighbors": [other],
            "weights": {"temperature": 1, "power": 0.05},
            "integral": {"temperature": 0.05},
            "operating_point": {"temperature": WARM, "power": POWER},
            "limits": {"power": [0, 100], "temperature": [-20, 80]},
            "safe_input": {"power": SAFE},
            "excitation": {"amplitude": 20},
            "topics": {"temperature": {"topic": f"/{name}/temperature"}, "power": {"topic": f"/{name}/power"}},
        }

    patient = {"state_timeout": 20 * SAMPLE_TIME, "max_misses": 1000, "peer_timeout": 6, "enable_timeout": 20}
    return {
        "sample_time": SAMPLE_TIME,
        "noise": {"model": "energy", "bound": 0.02},
        "runtime": patient | {"on_model_change": "warn"} | runtime,
        "subsystems": {"left": side("left", "right"), "right": side("right", "left")},
    }


def heater_plant():
    return {
        name: {"A": {other: [[A[i, j]]] for j, other in enumerate(SIDES)}, "B": [[GAIN]]}
        for i, name in enumerate(SIDES)
    }


class Rig(ThreadedRig):
    """`sensors` turn a temperature into a reading, or into None for silence. `driven` are the sides with a driver.

    `manual` has the powers that act in place of the commands.
    """

    def __init__(self, driven=SIDES):
        super().__init__("rig")
        self.temperatures = np.full(2, WARM)
        self.sensors = dict.fromkeys(SIDES, float)
        self.commands = {name: [] for name in SIDES}
        self.manual = {}
        self.sample = 100
        self.paused = False
        self._awaited_sample = 0
        self._clients = {}
        self._rng = random.Random(0)
        self._readings = {name: self.node.create_publisher(Float64, f"/{name}/temperature", 10) for name in SIDES}
        for name in driven:
            self.drive(name)
        self._start()

    def drive(self, name):
        def on_command(message):
            self.commands[name].append(message.data)
            self._note_command(name)

        self.node.create_subscription(Float64, f"/{name}/power", on_command, 100)

    def call(self, kind, service, request):
        if service not in self._clients:
            self._clients[service] = self.node.create_client(kind, service)
        client = self._clients[service]
        wait_for(client.service_is_ready, service)
        reply = client.call_async(request)
        wait_for(reply.done, f"reply of {service}")
        return reply.result()

    def aim(self, name, temperature):
        publisher = self.node.create_publisher(JointState, f"/dhinf/{name}/set_point", 10)
        wait_for(publisher.get_subscription_count, "subscriber of the set point")
        publisher.publish(JointState(name=["temperature"], position=[temperature]))

    def pass_samples(self, count):
        self._awaited_sample = self.sample + count
        wait_for(lambda: self.sample >= self._awaited_sample, f"{count} samples")

    def await_phase(self, phase):
        for name in SIDES:
            self.await_diagnostic(name, "phase", phase)

    def _work(self):
        for name, temperature in zip(SIDES, self.temperatures, strict=True):
            if (reading := self.sensors[name](temperature)) is not None:
                self._readings[name].publish(Float64(data=reading))
        self._spin(_HURRIED_PAUSE if self.sample < self._awaited_sample else _IDLE_PAUSE)
        if not self.paused:
            self._step()

    def _step(self):
        self.sample += 1
        self._tick(self.sample * SAMPLE_TIME, _GONE_AFTER)
        powers = np.array([self.commands[name][-1] if self.commands[name] else POWER for name in SIDES])
        powers = np.array([self.manual.get(name, power) for name, power in zip(SIDES, powers, strict=True)])
        noise = [self._rng.uniform(-0.01, 0.01) for _ in SIDES]
        self.temperatures = WARM + A @ (self.temperatures - WARM) + GAIN * (powers - POWER) + noise


BROKEN_SENSORS = {"is stale": lambda _: None, "is not finite": lambda _: math.nan, "outside its limits": lambda _: 95.0}

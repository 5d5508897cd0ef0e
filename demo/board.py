"""The `tclab` package's simulated heater board as a ROS 2 driver. It publishes /clock, to run faster than life."""

import contextlib
import time
from functools import partial

import rclpy
import tclab
from rclpy.executors import ExternalShutdownException
from rosgraph_msgs.msg import Clock
from std_msgs.msg import Float64

SAMPLE_TIME = 3  # seconds of the board's time
_PAUSE, _PATIENCE = 0.015, 3.0  # true seconds: for the readings to arrive, and for a command


class Board:
    """Its heaters are off until they are commanded."""

    def __init__(self) -> None:
        self._node, self._model = rclpy.create_node("board"), tclab.TCLabModel(synced=False)
        self._model.tlast = self._seconds = 0
        self._heaters = {"left": self._model.Q1, "right": self._model.Q2}
        self._answered: set[str] = set()
        self._clock = self._node.create_publisher(Clock, "/clock", 10)
        self._sensors = [self._node.create_publisher(Float64, f"/{side}/temperature", 10) for side in self._heaters]
        for side in self._heaters:
            self._node.create_subscription(Float64, f"/{side}/power", partial(self._heat, side), 10)

    def _heat(self, side: str, power: Float64) -> None:
        self._heaters[side](power.data)
        self._answered.add(side)

    def sample(self) -> None:
        """Let one sample pass, and wait for the heaters that were commanded in the one before."""
        self._seconds += SAMPLE_TIME
        self._model.update(self._seconds)
        for sensor, temperature in zip(self._sensors, (self._model.T1, self._model.T2), strict=True):
            sensor.publish(Float64(data=temperature))
        ready = time.monotonic() + _PAUSE
        while time.monotonic() < ready:
            rclpy.spin_once(self._node, timeout_sec=_PAUSE / 3)
        awaited, self._answered, now = self._answered, set(), Clock()
        now.clock.sec = self._seconds
        self._clock.publish(now)
        while not awaited <= self._answered and time.monotonic() < ready + _PATIENCE:
            rclpy.spin_once(self._node, timeout_sec=_PAUSE)


if __name__ == "__main__":
    rclpy.init()
    board = Board()
    with contextlib.suppress(KeyboardInterrupt, ExternalShutdownException, RuntimeError):  # all of them at the end
        while True:
            board.sample()

"""What the rigs share: a ROS context and a thread of their own, and a /clock that waits for the nodes' commands."""

import threading
import time

import rclpy
from commands import wait_for
from diagnostic_msgs.msg import DiagnosticArray
from rclpy.executors import SingleThreadedExecutor
from rosgraph_msgs.msg import Clock


def set_time(stamp, seconds):
    stamp.sec, stamp.nanosec = divmod(round(seconds * 1e9), 10**9)


class ThreadedRig:
    """Calls `_work` again and again from `_start` on. `diagnostics` has each node's newest, by subsystem."""

    def __init__(self, name):
        self._context = rclpy.Context()
        rclpy.init(context=self._context)
        self._nodes = []
        self.node = self.other_node(name)
        self._executor = SingleThreadedExecutor(context=self._context)
        self._executor.add_node(self.node)
        self.diagnostics = {}
        self._commanding = set()
        self._unanswered = set()
        self._closed = False
        self._clock = self.node.create_publisher(Clock, "/clock", 10)
        self.node.create_subscription(DiagnosticArray, "/diagnostics", self._on_diagnostics, 100)
        self._thread = threading.Thread(target=self._work_until_closed)

    def other_node(self, name):
        self._nodes.append(rclpy.create_node(name, context=self._context))
        return self._nodes[-1]

    def await_diagnostic(self, name, key, text):
        def found():
            return text in self.diagnostics.get(name, {}).get(key, "")

        wait_for(found, lambda: f"'{text}' in the {key} of {self.diagnostics}")

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._closed = True
        self._thread.join()
        self._executor.shutdown()
        for node in self._nodes:
            node.destroy_node()  # Jazzy's shutdown leaves it on the graph, where a later test could meet it
        rclpy.shutdown(context=self._context)

    def _start(self):
        self._thread.start()

    def _work_until_closed(self):
        while not self._closed:
            self._work()

    def _on_diagnostics(self, message):
        for status in message.status:
            values = {pair.key: pair.value for pair in status.values}
            self.diagnostics[values["subsystem"]] = values | {"message": status.message}

    def _note_command(self, actuator):
        self._commanding.add(actuator)
        self._unanswered.discard(actuator)

    def _tick(self, seconds, gone_after):
        """Set the clock, and wait up to `gone_after` seconds for the actuators that were being commanded."""
        self._unanswered = set(self._commanding)
        now = Clock()
        set_time(now.clock, seconds)
        self._clock.publish(now)
        self._spin(gone_after, until=lambda: not self._unanswered)
        self._commanding -= self._unanswered

    def _spin(self, seconds, until=lambda: False):
        end = time.monotonic() + seconds
        while not until() and (left := end - time.monotonic()) > 0:
            self._executor.spin_once(timeout_sec=left)

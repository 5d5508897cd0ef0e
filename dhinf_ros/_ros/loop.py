"""One process's event loop: its nodes and their parameters, ROS callbacks, deadlines, and a worker thread."""

import contextlib
import fcntl
import gc
import math
import queue
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Protocol

import rclpy
from rcl_interfaces.msg import FloatingPointRange, IntegerRange, ParameterDescriptor
from rclpy.executors import SingleThreadedExecutor
from rclpy.node import Node
from rclpy.parameter import Parameter
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy
from rclpy.signals import SignalHandlerOptions
from rclpy.task import Future

from dhinf_ros._errors import BadInput
from dhinf_ros._protocol.settings import Settings
from dhinf_ros._ros.launch.parameters import DECLARATIONS, value_in
from dhinf_ros._ros.run import Run
from dhinf_ros._ros.starting import new_node, refusal_of, start_ros, uses_security

RELIABLE = QoSProfile(depth=2000)
BEST_EFFORT = QoSProfile(depth=2000, reliability=ReliabilityPolicy.BEST_EFFORT)
LATCHED = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
LOOK_PERIOD = 0.1
"""Seconds between looks at what sends no event: a signal, a new subscriber, a clock that was set."""
_NO_WAIT = 1e-5


def live_qos(settings: Settings) -> QoSProfile:
    """Against a clock, DDS's retransmission costs time and stalls under loss; the protocol repeats what it needs."""
    return RELIABLE if settings.paced_by_nodes else BEST_EFFORT


class Hosted(Protocol):
    """What a loop runs."""

    def tick(self, now: float) -> float:
        """Do what is due, and return when to be called next. `Loop.wake_at` can change that."""

    def close(self) -> float:
        """Leave things safe, and return how long the last messages need to get out."""


class Loop:
    """Runs until `stop` says so or `finished` is set. Processes that share the file `turnstile` leave one at a time."""

    def __init__(self, arguments: list[str], stop: Callable[[], bool], turnstile: Path) -> None:
        try:
            start_ros(arguments, signal_handler_options=SignalHandlerOptions.NO)
        except RuntimeError as error:
            if uses_security():
                raise refusal_of(error) from None
            raise BadInput(f"ROS refused its arguments: {str(error).splitlines()[0]}") from None
        try:
            from rclpy.experimental import EventsExecutor

            self._executor = EventsExecutor()
        except ImportError:  # before Jazzy
            self._executor = SingleThreadedExecutor()
        self.finished = False
        self._turnstile = turnstile
        self._stop = stop
        self._dues: dict[Hosted, float] = {}
        self._nodes: list[Node] = []
        self._stretch = Future()
        self._stretch_ends = math.inf
        self._jobs: queue.SimpleQueue[Callable[[], None]] = queue.SimpleQueue()
        self._worker = threading.Thread(target=self._work, daemon=True)

    def __enter__(self) -> "Loop":
        return self

    def __exit__(self, *_: object) -> None:
        self._executor.shutdown()
        # Fast DDS stalls for many seconds when peers that share memory leave at once, so they take turns.
        with contextlib.ExitStack() as stack:
            with contextlib.suppress(OSError):
                fcntl.flock(stack.enter_context(self._turnstile.open()), fcntl.LOCK_EX)
            for node in self._nodes:
                node.destroy_node()
            rclpy.try_shutdown()

    def node(self, name: str, lean: bool) -> Node:
        """A `lean` node has no rosout and no type description service, which shortens discovery."""
        overrides = [Parameter("start_type_description_service", value=False)] if lean else []
        node = new_node(name, enable_rosout=not lean, parameter_overrides=overrides)
        self._nodes.append(node)
        self._executor.add_node(node)
        return node

    def call_soon(self, callback: Callable[[], None]) -> None:
        """Safe from any thread."""
        self._executor.create_task(callback)

    def run_in_background(self, job: Callable[[], None]) -> None:
        """From the loop's thread. Jobs run in turn, so none may wait for another.

        All nodes share one thread, since a sample competes with every busy thread for the interpreter.
        """
        if not self._worker.is_alive():
            sys.setswitchinterval(0.0002)  # how long the solve may keep a sample waiting for the interpreter
            self._worker.start()
        self._jobs.put(job)

    def _work(self) -> None:
        while True:
            self._jobs.get()()

    def catch_up(self, messages: int) -> None:
        """From `tick`: handle up to this many messages that have arrived, before a deadline declares them late."""
        for _ in range(messages):
            self._executor.spin_once(timeout_sec=_NO_WAIT)

    def wake_at(self, one: Hosted, due: float) -> None:
        """Change when `one` is ticked next."""
        self._dues[one] = due
        if time.monotonic() > self._stretch_ends:  # an EventsExecutor ignores its timeout while messages keep coming
            self._stretch_ends = math.inf
            self._stretch.set_result(None)

    def spin(self, hosted: Sequence[Hosted], punctual: bool = True) -> None:
        """Unless `punctual`, a tick may be `LOOK_PERIOD` late, and each message's callback must call `wake_at`."""
        gc.freeze()  # a full collection of the start-up objects would cost a control sample
        dues = self._dues = dict.fromkeys(hosted, 0.0)
        handle_messages = self._executor.spin_once if punctual else self._spin_a_stretch
        try:
            while not self.finished and not self._stop():
                now = time.monotonic()
                if (wait := min(dues.values()) - now) <= 0:
                    for one in hosted:
                        if dues[one] <= now:
                            dues[one] = one.tick(now)
                    wait = min(dues.values()) - time.monotonic()
                handle_messages(timeout_sec=min(max(wait, _NO_WAIT), LOOK_PERIOD))
        finally:
            end = time.monotonic() + max(one.close() for one in hosted)
        while (left := end - time.monotonic()) > 0:
            self._executor.spin_once(timeout_sec=left)

    def _spin_a_stretch(self, timeout_sec: float) -> None:
        """Cheaper than leaving the executor after each message."""
        self._stretch = Future()
        self._stretch_ends = time.monotonic() + timeout_sec
        self._executor.spin_until_future_complete(self._stretch, timeout_sec=timeout_sec)
        self._stretch_ends = math.inf


class ThreadWorker:
    """`after` is called once results have been delivered, since they may have set deadlines."""

    def __init__(self, loop: Loop, after: Callable[[], None]) -> None:
        self._results: deque[Callable[[], None]] = deque()
        self._loop = loop
        self._after = after
        self._closed = False

    def submit(self, job: Callable[[], None]) -> None:
        self._loop.run_in_background(job)

    def post(self, callback: Callable[[], None]) -> None:
        self._results.append(callback)
        if not self._closed:
            self._loop.call_soon(self._deliver)

    def close(self) -> None:
        """Deliver no more results."""
        self._closed = True

    def _deliver(self) -> None:
        while self._results:
            self._results.popleft()()
        self._after()


def declare_parameters(ros: Node, run: Run, role: str) -> None:
    """Declare those of this role, with the values that are in force."""
    parameters = []
    for declaration in DECLARATIONS[role]:
        descriptor = ParameterDescriptor(description=declaration.description, read_only=True)
        if declaration.choices:
            descriptor.additional_constraints = "one of: " + ", ".join(declaration.choices)
        if declaration.range:
            low, high = declaration.range
            if declaration.type is int:
                descriptor.integer_range = [IntegerRange(from_value=low, to_value=high, step=1)]
            else:
                descriptor.floating_point_range = [FloatingPointRange(from_value=low, to_value=high)]
        parameters.append((declaration.name, value_in(run, declaration), descriptor))
    ros.declare_parameters("", parameters, ignore_override=True)

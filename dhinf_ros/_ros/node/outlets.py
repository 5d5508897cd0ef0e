"""The topics on which commands go out, each for one subsystem or shared by several of one process."""

import math
from collections.abc import Mapping

from rclpy.node import Node

from dhinf_ros._network.model import Network, Signal
from dhinf_ros._protocol.control.repeating import Repeater
from dhinf_ros._ros.command_messages import filled
from dhinf_ros._ros.message_types import message_class
from dhinf_ros._ros.wiring import CommandTopic


class Outlet:
    """A message goes out once every owner has given its command for a sample. Times are on the ROS clock.

    A command between samples is a safe input, and goes out at once. So do all if an owner is late, or has never
    commanded; its entries are then its last ones, or its safe input. That is NaN for an input that holds its position,
    and nothing goes out while any entry is. Until the next message goes out, the last one is repeated as it was.
    Its frame is the one that the network file states, or else the `usual_frame`.
    """

    def __init__(self, ros: Node, command: CommandTopic, network: Network) -> None:
        self._command, self._sample_time = command, network.sample_time
        self._publisher = ros.create_publisher(message_class(command.type), command.topic, 10)
        self._repeater = Repeater(network.sample_time, network.keys.runtime.command_rate)
        owners = [network.subsystems[name].sensed for name in command.owners]
        self._values = {
            (own.structure.name, signal): value
            for own in owners
            for signal, value in zip(own.keys.inputs, own.safe_input.tolist(), strict=True)
        }
        sources = (network.sensed.subsystems[name].keys.topics[signal] for name, signal in command.fields.values())
        self._frame = next((source.frame for source in sources if source.frame), "")
        self.usual_frame = ""
        self._answered = dict.fromkeys(command.owners, -1)
        self._patience = (1 + network.keys.runtime.deadline) / 2 * network.sample_time
        self._latest = math.inf

    def give(self, name: str, values: Mapping[Signal, float], k: int, now: float) -> None:
        """Take one owner's command of sample `k`."""
        self._values |= values
        is_between_samples, self._answered[name] = self._answered[name] == k, k
        if is_between_samples or all(answered == k for answered in self._answered.values()):
            self._send(now)
        else:
            self._latest = min(self._latest, k * self._sample_time + self._patience)

    def begin_sample(self, now: float) -> None:
        """Call it before an owner commands."""
        self._repeater.postpone(now)

    def tick(self, now: float) -> float:
        """Send what is due, and return when to be called next."""
        if now >= self._latest:
            self._send(now)
        elif (values := self._repeater.due_at(now)) is not None:
            # A repeat must not put off the time at which a trajectory's point is due.
            left = self._repeater.given_at + self._sample_time - now
            self._publish(values, now, max(left, self._repeater.period))
        return min(self._repeater.next_look(now), self._latest)

    def _send(self, now: float) -> None:
        values = [self._values[signal] for signal in self._command.fields.values()]
        self._publish(values, now, self._sample_time)
        self._repeater.note(values, now)
        self._latest = math.inf

    def _publish(self, values: list[float], now: float, due_in: float) -> None:
        if any(map(math.isnan, values)):
            return
        message = filled(self._command, values, due_in)
        if hasattr(message, "header"):
            message.header.frame_id = self._frame or self.usual_frame
        # A trajectory with no stamp starts on arrival, and one with a stamp would be late.
        if hasattr(message, "header") and not hasattr(message, "points"):
            # Each owner hears /clock for itself, so the clock of the publisher's node may be a tick behind.
            message.header.stamp.sec, message.header.stamp.nanosec = divmod(round(now * 1e9), 10**9)
        self._publisher.publish(message)

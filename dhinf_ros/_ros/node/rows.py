"""A node's recorded rows on topics.

The recorder gets a block of rows in one message, since each reliable message costs both ends an acknowledgement.
The `sample` topic, and the bag, have a JointState for each row.
"""

from collections.abc import Iterator

import numpy as np
from rclpy.node import Node
from sensor_msgs.msg import JointState
from std_msgs.msg import Float64MultiArray

from dhinf_ros._arrays import Array
from dhinf_ros._errors import DhinfError
from dhinf_ros._logs.bags.rows import PHASES, row_layout
from dhinf_ros._network.naming import topic
from dhinf_ros._ros.loop import RELIABLE
from dhinf_ros._ros.node.views import Views
from dhinf_ros._ros.node.wire import ArrayPacker, JointStatePacker
from dhinf_ros._ros.run import Run

_PACKER = ArrayPacker(1)


class Blocks:
    """A block has a row per sample: the phase's number, then `row_layout`. The run's fingerprint travels before it."""

    def __init__(self, run: Run, name: str) -> None:
        subsystem = run.network.subsystems[name]
        names, places = row_layout(subsystem)
        self._fingerprint = run.settings.fingerprint(run.network)
        self._sample_time = run.network.sample_time
        self._width = 1 + len(names)
        self._packer = JointStatePacker(names)
        self._sample_column = 1 + places["sample"].start
        self._marks = [0, 1 + places["epoch"].start, self._sample_column]

    def pack(self, block: Array) -> bytes:
        """A serialised Float64MultiArray."""
        return _PACKER.pack((self._fingerprint,), block.ravel())

    def unpack(self, packed: bytes) -> Array:
        """Raises `DhinfError` for a block that is not of this run."""
        (fingerprint,), data, _ = _PACKER.unpack(packed)
        if not len(data) % self._width and fingerprint == self._fingerprint:
            block = data.reshape(-1, self._width)
            phases, samples = block[:, 0].tolist(), block[:, self._sample_column].tolist()
            if set(phases) <= set(range(len(PHASES))) and all(0 <= k < 2**53 for k in samples):
                return block
        raise DhinfError("they are from another run, or from a node with another network file")

    def marks(self, block: Array) -> list[list[int]]:
        """The phase's number, the epoch and the sample of each row."""
        return list(np.nan_to_num(block[:, self._marks]).astype(np.int64).tolist())

    def joint_states(self, block: Array) -> Iterator[bytes]:
        """A serialised JointState for each row."""
        for row in block:
            seconds = row.item(self._sample_column) * self._sample_time
            yield self._packer.pack(seconds, PHASES[int(row.item(0))], row[1:])


class RowPublisher:
    """A node's end of both topics."""

    def __init__(self, ros: Node, run: Run, name: str) -> None:
        self._blocks = Blocks(run, name)
        self._to_recorder = ros.create_publisher(Float64MultiArray, topic(name, "rows"), RELIABLE)
        self._to_users = ros.create_publisher(JointState, topic(name, "sample"), RELIABLE)
        self._views = Views(ros, run.network.subsystems[name]) if run.network.subsystems[name].vehicle else None

    def describe(self, run: Run, name: str) -> None:
        """The rows that follow are of this run's network."""
        self._blocks = Blocks(run, name)

    def is_recorded(self) -> bool:
        """Whether a recorder listens."""
        return bool(self._to_recorder.get_subscription_count())

    def publish(self, block: Array, frame: str) -> None:
        """As `Ports.record`. A vehicle's poses are in this frame."""
        self._to_recorder.publish(self._blocks.pack(block))
        if self._views:
            self._views.show(block[-1, 1:], frame)
        if self._to_users.get_subscription_count():
            for packed in self._blocks.joint_states(block):
                self._to_users.publish(packed)

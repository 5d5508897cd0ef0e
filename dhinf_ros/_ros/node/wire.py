"""The protocol's messages, a node's status and its rows as standard ROS types.

rclpy takes three times as long to pass a message object as to pass its bytes. Any other form is left to rclpy.
"""

import json
from dataclasses import asdict
from struct import Struct
from struct import error as StructError
from typing import Any

import numpy as np
from diagnostic_msgs.msg import DiagnosticStatus, KeyValue
from pydantic import TypeAdapter
from rclpy.serialization import deserialize_message, serialize_message
from std_msgs.msg import Float64MultiArray, MultiArrayDimension

from dhinf_ros._arrays import Array
from dhinf_ros._errors import DhinfError
from dhinf_ros._network.naming import hardware_id_prefix
from dhinf_ros._protocol.status import NodeStatus
from dhinf_ros._protocol.transport.messages import HEADER_SIZE, Message

_CDR = b"\0\1\0\0"
_DOUBLE = np.dtype("<f8")
_NO_LAYOUT = _CDR + bytes(8)
_COUNT = Struct("<I")
_STAMP = Struct("<iI")
_TEXTS = ("phase", "cause", "lacking", "stage", "subsystem", "verdict", "on_enable")
_STATUS = TypeAdapter(NodeStatus)


class ArrayPacker:
    """Float64MultiArrays that hold `head` numbers, at least one, and then an array. A label goes into the layout."""

    def __init__(self, head: int) -> None:
        self._head = head
        self._front = Struct(f"<12sI4x{head}d")  # doubles lie at multiples of 8 after the first four bytes

    def pack(self, head: tuple[Any, ...], values: Array, label: str = "") -> bytes:
        """The serialised message."""
        if label:
            message = Float64MultiArray(data=[*map(float, head), *values.tolist()])
            message.layout.dim = [MultiArrayDimension(label=label)]
            return bytes(serialize_message(message))
        data = values.astype(_DOUBLE, copy=False).tobytes()
        return self._front.pack(_NO_LAYOUT, self._head + len(values), *head) + data

    def unpack(self, packed: bytes) -> tuple[list[int], Array, str]:
        """The head as integers, the array (read-only) and the label. Raises `DhinfError` for any other message."""
        try:
            if packed.startswith(_NO_LAYOUT):
                _, count, *head = self._front.unpack_from(packed)
                if count < self._head:
                    raise ValueError
                values, label = np.frombuffer(packed[self._front.size :], _DOUBLE, count - self._head), ""
            else:
                message = deserialize_message(packed, Float64MultiArray)
                head, values = message.data[: self._head], np.array(message.data[self._head :])
                label = message.layout.dim[0].label if message.layout.dim else ""
            if len(head) == self._head:
                return [*map(int, head)], values, label
        except (StructError, RuntimeError, ValueError, OverflowError):
            pass
        raise DhinfError("received a message of the wrong size, or with a header that is not finite")


STATE = ArrayPacker(1)
ANSWER = ArrayPacker(2)
"""A simulation's state is (sample; states, exogenous, y, inputs), and a node's answer (sample, start; u).

`start` is the sample at which control starts. In a playback the answer has no u, and asks for the next sample.
"""


class JointStatePacker:
    """JointStates that differ only in their stamp, frame_id and positions. There is at least one name."""

    def __init__(self, names: list[str]) -> None:
        self._names = names
        self._middles: dict[str, bytes] = {}

    def pack(self, seconds: float, frame: str, positions: Array) -> bytes:
        """The serialised message."""
        if frame not in self._middles:
            count = _COUNT.pack(len(self._names))
            middle = _string(frame) + count + b"".join(map(_string, self._names)) + count
            self._middles[frame] = middle + bytes(-len(middle) % 8)
        whole, fraction = divmod(round(seconds * 1e9), 10**9)
        stamp = _STAMP.pack(whole % 2**31, fraction)
        no_velocity_or_effort = bytes(8)
        return _CDR + stamp + self._middles[frame] + positions.astype(_DOUBLE).tobytes() + no_velocity_or_effort


def _string(text: str) -> bytes:
    data = text.encode() + b"\0"
    return _COUNT.pack(len(data)) + data + bytes(-len(data) % 4)


_PACKER = ArrayPacker(HEADER_SIZE)


def encode(message: Message) -> bytes:
    """A serialised Float64MultiArray."""
    return _PACKER.pack(message[:HEADER_SIZE], message.payload, message.text)


def decode(packed: bytes) -> Message:
    """Raises `DhinfError` for what no node sent."""
    header, payload, text = _PACKER.unpack(packed)
    return Message._make((*header, payload, text))


def hardware_id(namespace: str, fingerprint: int) -> str:
    """What tells one run's diagnostics from all others on the topic."""
    return f"{hardware_id_prefix(namespace)}{fingerprint:012x}"


def encode_status(identity: str, status: NodeStatus, missed_lately: bool) -> DiagnosticStatus:
    """A node's status as diagnostics, with a level and one line for a person."""
    remarks = [status.lacking, *status.warnings]
    if status.void:
        remarks.append("the certificate is void")
    if status.saturated_now:
        remarks.append("saturated: outside the certificate")
    level = DiagnosticStatus.OK
    if status.code or status.void:
        level = DiagnosticStatus.ERROR
    elif missed_lately or any(remarks):
        level = DiagnosticStatus.WARN
    if status.phase == "safe":
        remarks.insert(0, status.cause)
    return DiagnosticStatus(
        level=level,
        name=f"dhinf: {status.subsystem}",
        hardware_id=identity,
        message="; ".join(dict.fromkeys(filter(None, [status.phase, *remarks]))),
        values=[
            KeyValue(key=key, value=value if key in _TEXTS else json.dumps(value))
            for key, value in asdict(status).items()
            if value is not None or (key == "gamma_so_far" and status.stage)
        ],
    )


def decode_status(encoded: DiagnosticStatus) -> NodeStatus:
    """The status that `encode_status` was given."""
    keys = {pair.key: pair.value if pair.key in _TEXTS else json.loads(pair.value) for pair in encoded.values}
    return _STATUS.validate_python(keys)

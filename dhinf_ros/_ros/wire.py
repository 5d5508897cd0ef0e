"""The serialised form (little-endian CDR) of the messages that go out every sample or every step of a solve.

rclpy takes three times as long to pass a message object as to pass its bytes. Any other form is left to rclpy.
"""

from struct import Struct

import numpy as np
from rclpy.serialization import deserialize_message, serialize_message
from std_msgs.msg import Float64MultiArray, MultiArrayDimension

from dhinf_ros._arrays import Array
from dhinf_ros._errors import DhinfError

_CDR, _DOUBLE = b"\0\1\0\0", np.dtype("<f8")
_NO_LAYOUT = _CDR + bytes(8)
_COUNT, _STAMP = Struct("<I"), Struct("<iI")
_ARRAY_HEAD = Struct("<12sI4x")  # doubles lie at multiples of 8 after the first four bytes


def pack_array(head: tuple[float, ...], values: Array, label: str = "") -> bytes:
    """A Float64MultiArray of `head`, then `values`. A label goes into the layout."""
    data = np.concatenate((head, values), dtype=_DOUBLE)
    if label or not len(data):
        message = Float64MultiArray(data=data.tolist())
        message.layout.dim = [MultiArrayDimension(label=label)]
        return bytes(serialize_message(message))
    return _ARRAY_HEAD.pack(_NO_LAYOUT, len(data)) + data.tobytes()


def unpack_array(packed: bytes) -> tuple[Array, str]:
    """The numbers of a Float64MultiArray, read-only, and its first label."""
    if len(packed) > _ARRAY_HEAD.size:
        layout, count = _ARRAY_HEAD.unpack_from(packed)
        data = packed[_ARRAY_HEAD.size : _ARRAY_HEAD.size + 8 * count]
        if layout == _NO_LAYOUT and len(data) == 8 * count:
            return np.frombuffer(data, _DOUBLE), ""
    try:
        message = deserialize_message(packed, Float64MultiArray)
    except (RuntimeError, ValueError):
        raise DhinfError("received a message that cannot be read") from None
    return np.array(message.data), message.layout.dim[0].label if message.layout.dim else ""


class JointStatePacker:
    """JointStates that differ only in their stamp, frame_id and positions. There is at least one name."""

    def __init__(self, names: list[str]) -> None:
        self._names = names
        self._middles: dict[str, bytes] = {}

    def pack(self, seconds: float, frame: str, positions: Array) -> bytes:
        if frame not in self._middles:
            count = _COUNT.pack(len(self._names))
            middle = _string(frame) + count + b"".join(map(_string, self._names)) + count
            self._middles[frame] = middle + bytes(-len(middle) % 8)
        whole, fraction = divmod(round(seconds * 1e9), 10**9)
        stamp, no_velocity_or_effort = _STAMP.pack(whole % 2**31, fraction), bytes(8)
        return _CDR + stamp + self._middles[frame] + positions.astype(_DOUBLE).tobytes() + no_velocity_or_effort


def _string(text: str) -> bytes:
    data = text.encode() + b"\0"
    return _COUNT.pack(len(data)) + data + bytes(-len(data) % 4)

"""The protocol's messages as standard ROS types."""

import json
from array import array
from typing import Any, cast

import numpy as np
from diagnostic_msgs.msg import DiagnosticStatus, KeyValue
from std_msgs.msg import Float64MultiArray, MultiArrayDimension

from dhinf_ros._arrays import Array
from dhinf_ros._errors import DhinfError
from dhinf_ros._protocol.messages import HEADER_SIZE, Message

_TEXTS = ("phase", "cause", "lacking", "stage", "subsystem")


def doubles(values: Array) -> "array[float]":
    return array("d", values.astype(float, copy=False).tobytes())


def encode(message: Message, plain: Float64MultiArray) -> Float64MultiArray:
    """The header, then the payload. A text is the label of the layout; without one, `plain` is reused."""
    data = array("d", cast(tuple[float, ...], message[:HEADER_SIZE]))
    data.frombytes(message.payload.astype(float, copy=False).tobytes())
    encoded = plain
    if message.text:
        encoded = Float64MultiArray()
        encoded.layout.dim = [MultiArrayDimension(label=message.text)]
    encoded.data = data
    return encoded


def decode(encoded: Float64MultiArray) -> Message:
    data, labels = encoded.data, encoded.layout.dim
    try:
        kind, sender, fingerprint, life, echo, epoch, number, mark = map(int, data[:HEADER_SIZE])
    except (ValueError, OverflowError):
        raise DhinfError("received a message of the wrong size, or with a header that is not finite") from None
    payload = np.frombuffer(data, offset=8 * HEADER_SIZE)
    return Message(
        kind, sender, fingerprint, life, echo, epoch, number, mark, payload, labels[0].label if labels else ""
    )


def stamp(message: Any, seconds: float) -> None:
    whole, fraction = divmod(round(seconds * 1e9), 10**9)
    message.header.stamp.sec, message.header.stamp.nanosec = whole % 2**31, fraction


def hardware_id(namespace: str, fingerprint: int) -> str:
    return f"dhinf_ros {namespace} {fingerprint:012x}"


def encode_status(name: str, identity: str, status: dict[str, Any], troubled: bool) -> DiagnosticStatus:
    failed = status["code"] or status["void"]
    level = DiagnosticStatus.ERROR if failed else DiagnosticStatus.WARN if troubled else DiagnosticStatus.OK
    remarks = [status["cause"] if status["phase"] == "safe" else "", status.get("lacking", "")]
    remarks += ["the certificate is void"] * status["void"] + ["saturated: outside the certificate"] * status[
        "saturated_now"
    ]
    return DiagnosticStatus(
        level=level,
        name=f"dhinf: {name}",
        hardware_id=identity,
        message="; ".join(filter(None, [status["phase"], *remarks])),
        values=[
            KeyValue(key=key, value=value if key in _TEXTS else json.dumps(value))
            for key, value in ({"subsystem": name} | status).items()
        ],
    )


def decode_status(encoded: DiagnosticStatus) -> dict[str, Any]:
    return {pair.key: pair.value if pair.key in _TEXTS else json.loads(pair.value) for pair in encoded.values}

"""The protocol's messages as standard ROS types."""

import json
from typing import Any, cast

from diagnostic_msgs.msg import DiagnosticStatus, KeyValue

from dhinf_ros._errors import DhinfError
from dhinf_ros._protocol.messages import HEADER_SIZE, Message
from dhinf_ros._ros.wire import pack_array, unpack_array

_TEXTS = ("phase", "cause", "lacking", "stage", "subsystem")


def encode(message: Message) -> bytes:
    """The header, then the payload. A text is the label of the layout."""
    return pack_array(cast(tuple[float, ...], message[:HEADER_SIZE]), message.payload, message.text)


def decode(packed: bytes) -> Message:
    data, text = unpack_array(packed)
    try:
        kind, sender, fingerprint, life, echo, epoch, number, mark = map(int, data[:HEADER_SIZE].tolist())
    except (ValueError, OverflowError):
        raise DhinfError("received a message of the wrong size, or with a header that is not finite") from None
    return Message(kind, sender, fingerprint, life, echo, epoch, number, mark, data[HEADER_SIZE:], text)


def hardware_id(namespace: str, fingerprint: int) -> str:
    return f"dhinf_ros {namespace} {fingerprint:012x}"


def encode_status(name: str, identity: str, status: dict[str, Any], troubled: bool) -> DiagnosticStatus:
    failed = status["code"] or status["void"]
    level = DiagnosticStatus.ERROR if failed else DiagnosticStatus.WARN if troubled else DiagnosticStatus.OK
    remarks = [status["cause"] if status["phase"] == "safe" else "", status.get("lacking", "")]
    remarks += ["the certificate is void"] * status["void"]
    remarks += ["saturated: outside the certificate"] * status["saturated_now"]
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

"""The protocol's messages as standard ROS types."""

import json
from typing import Any

from diagnostic_msgs.msg import DiagnosticStatus, KeyValue

from dhinf_ros._protocol.transport.messages import HEADER_SIZE, Message
from dhinf_ros._ros.node.wire import ArrayPacker

_TEXTS = ("phase", "cause", "lacking", "stage", "subsystem")
_PACKER = ArrayPacker(HEADER_SIZE)


def encode(message: Message) -> bytes:
    """A serialised Float64MultiArray."""
    return _PACKER.pack(message[:HEADER_SIZE], message.payload, message.text)


def decode(packed: bytes) -> Message:
    """Raises `DhinfError` for what no node sent."""
    header, payload, text = _PACKER.unpack(packed)
    return Message._make((*header, payload, text))


def hardware_id_prefix(namespace: str) -> str:
    """What starts the `hardware_id` of every node in this namespace."""
    return f"dhinf_ros {namespace} "


def hardware_id(namespace: str, fingerprint: int) -> str:
    """What tells one run's diagnostics from all others on the topic."""
    return f"{hardware_id_prefix(namespace)}{fingerprint:012x}"


def encode_status(name: str, identity: str, status: dict[str, Any], missed_lately: bool) -> DiagnosticStatus:
    """A node's status as diagnostics, with a level and one line for a person."""
    remarks = [status["lacking"], *status["warnings"]]
    if status["void"]:
        remarks.append("the certificate is void")
    if status["saturated_now"]:
        remarks.append("saturated: outside the certificate")
    level = DiagnosticStatus.OK
    if status["code"] or status["void"]:
        level = DiagnosticStatus.ERROR
    elif missed_lately or any(remarks):
        level = DiagnosticStatus.WARN
    if status["phase"] == "safe":
        remarks.insert(0, status["cause"])
    return DiagnosticStatus(
        level=level,
        name=f"dhinf: {name}",
        hardware_id=identity,
        message="; ".join(dict.fromkeys(filter(None, [status["phase"], *remarks]))),
        values=[
            KeyValue(key=key, value=value if key in _TEXTS else json.dumps(value))
            for key, value in ({"subsystem": name} | status).items()
        ],
    )


def decode_status(encoded: DiagnosticStatus) -> dict[str, Any]:
    """The status that `encode_status` was given, and the key `subsystem`."""
    return {pair.key: pair.value if pair.key in _TEXTS else json.loads(pair.value) for pair in encoded.values}

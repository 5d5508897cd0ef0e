"""The protocol's messages as standard ROS types."""

import json
from typing import Any

from diagnostic_msgs.msg import DiagnosticStatus, KeyValue

from dhinf_ros._protocol.messages import HEADER_SIZE, Message
from dhinf_ros._ros.wire import ArrayPacker

_TEXTS = ("phase", "cause", "lacking", "stage", "subsystem")
_PACKER = ArrayPacker(HEADER_SIZE)


def encode(message: Message) -> bytes:
    return _PACKER.pack(message[:HEADER_SIZE], message.payload, message.text)


def decode(packed: bytes) -> Message:
    header, payload, text = _PACKER.unpack(packed)
    return Message._make((*header, payload, text))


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

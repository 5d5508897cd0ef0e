"""What nodes say to each other."""

from dataclasses import dataclass
from typing import NamedTuple

from dhinf_ros._arrays import Array

HEARTBEAT, STREAM, STREAM_PART, CONTROL, PRESENCE, RELEASE, VOTE, DECISION, BEACON = range(9)
OF_A_CHANGE = 16
"""Added to the kind of a change's heartbeats and streams, which run beside those of the network at work."""


class Message(NamedTuple):
    """`incarnation` is random for each start of the sender. `addressee` is the receiver's, as the sender knows it.

    `number` counts the stream, or is the sample of a controller message. `ack_or_exchange` acknowledges the
    opposite stream, or is a controller message's exchange within its sample.
    A beacon has its sample there too, then whether it asks for one in return, and its sender's name as its `text`.
    """

    kind: int
    sender: int
    fingerprint: int
    incarnation: int
    addressee: int
    epoch: int
    number: int
    ack_or_exchange: int
    payload: Array
    text: str = ""


HEADER_SIZE = 8
ENABLE, REDESIGN, FAULT, STOP = range(4)
ACCEPT_APPROXIMATE, CLEAR_ALARM = "enable_approximate", "enable_after_alarm"
COMMANDS = {"enable": ENABLE, ACCEPT_APPROXIMATE: ENABLE, CLEAR_ALARM: ENABLE, "redesign": REDESIGN, "stop": STOP}
FINISHED = "done: "
"""Starts the cause of the stop that ends a completed run."""
_NONCE_BITS = 28


@dataclass(frozen=True)
class Order:
    """What the whole network is to do. Any node may issue one, and the highest epoch wins.

    The epoch is a counter, then the kind, then random bits. So of two orders given at once, the
    one that stops wins. `code` is the exit code that goes with the cause.
    """

    epoch: int = 0
    code: int = 0
    cause: str = ""

    @property
    def kind(self) -> int:
        """ENABLE, REDESIGN, FAULT or STOP."""
        return (self.epoch >> _NONCE_BITS) & 3

    @property
    def active(self) -> bool:
        """Whether the nodes are to work, and not to rest at their safe inputs."""
        return self.epoch > 0 and self.kind in (ENABLE, REDESIGN)

    def followed_by(self, kind: int, nonce: int, code: int, cause: str) -> "Order":
        """An order that overrides this one."""
        counter = (self.epoch >> (_NONCE_BITS + 2)) + 1
        return Order((((counter << 2) | kind) << _NONCE_BITS) | (nonce % (1 << _NONCE_BITS)), code, cause)

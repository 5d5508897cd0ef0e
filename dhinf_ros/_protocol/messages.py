"""What nodes say to each other."""

from dataclasses import dataclass
from typing import NamedTuple

from dhinf_ros._arrays import Array

HEARTBEAT, STREAM, STREAM_PART, CONTROL = range(4)


class Message(NamedTuple):
    """`life` is random for each start of the sender, and `echo` is the receiver's, as the sender knows it.

    `number` counts the stream, or is the sample of a controller message. `mark` acknowledges the
    opposite stream, or is the exchange within the sample.
    """

    kind: int
    sender: int
    fingerprint: int
    life: int
    echo: int
    epoch: int
    number: int
    mark: int
    payload: Array
    text: str = ""


HEADER_SIZE = 8
ENABLE, REDESIGN, FAULT, STOP = range(4)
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
        return (self.epoch >> _NONCE_BITS) & 3

    @property
    def active(self) -> bool:
        return self.epoch > 0 and self.kind in (ENABLE, REDESIGN)

    def followed_by(self, kind: int, nonce: int, code: int, cause: str) -> "Order":
        counter = (self.epoch >> (_NONCE_BITS + 2)) + 1
        return Order((((counter << 2) | kind) << _NONCE_BITS) | (nonce % (1 << _NONCE_BITS)), code, cause)

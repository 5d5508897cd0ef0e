"""All that a node asks of its host, which is rclpy or the tests' simulated world."""

from typing import NamedTuple, Protocol

from dhinf_ros._arrays import Array
from dhinf_ros._controller.runtime.sensing.sample import Sample
from dhinf_ros._network.model import Network
from dhinf_ros._protocol.control.request import Answer, Request
from dhinf_ros._protocol.design import NodeDesign
from dhinf_ros._protocol.transport.messages import Message


class TopicCheck(NamedTuple):
    """What is amiss with the command topics. A refusal forbids an enable, and a warning does not."""

    refusals: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


class Ports(Protocol):
    """How a node reaches the world."""

    whereabouts: str
    """Tells a person which process this is, should the node be started twice."""

    def now(self) -> float:
        """Seconds on a clock that never jumps."""

    def shared_time(self) -> float:
        """The clock that the nodes must have in common; NaN if it needs no check."""

    def send(self, name: str, message: Message) -> None:
        """Send to every node of this name. The message may be lost, repeated or overtaken."""

    def command(self, u: Array, k: int) -> None:
        """Apply the input of sample `k`."""

    def preview(self) -> Sample | None:
        """The sample that would be taken now, where signals arrive between samples."""

    def check_topics(self) -> TopicCheck:
        """Look at who else uses the command topics."""

    def record(self, block: Array) -> None:
        """Pass on rows of the journal."""

    def status_changed(self) -> None:
        """The node's status is worth publishing."""

    def answered(self, request: Request, answer: Answer) -> None:
        """A request has been taken or refused, and its sender should be told."""

    def goal_changed(self) -> None:
        """The node's set points are worth saving."""

    def network_changed(self, network: Network) -> None:
        """The node has switched to another network file. The rows that follow are of that one."""

    def design_changed(self, design: NodeDesign) -> None:
        """The node has a new design, or has marked the one that it had."""

"""What the readers of the three kinds of bag file have in common."""

from collections.abc import Callable
from dataclasses import dataclass

Record = tuple[str, int, bytes]
"""Topic, receive time in nanoseconds, and the serialised message."""


@dataclass(frozen=True)
class TopicType:
    """A message type. `encoding` is that of the definition, which may be absent: ros2msg, ros2idl or ros1msg."""

    name: str
    definition: str = ""
    encoding: str = ""


Declare = Callable[[str, TopicType], bool]
"""A reader calls this for each topic that it meets, and learns whether its messages are wanted."""

"""Finding a second node of the same name, which would command the same actuators."""

import math

import numpy as np

from dhinf_ros._protocol.settings import Timing
from dhinf_ros._protocol.transport.messages import PRESENCE, Message
from dhinf_ros._protocol.transport.ports import Ports

_ANNOUNCEMENTS_TO_HEAR = 6


class Twins:
    """Each node announces its age to its own name. Of two that hear each other, the younger must withdraw.

    Delay only makes the other look younger, so the two never both withdraw. No common clock is needed.
    """

    def __init__(self, name: str, incarnation: int, timing: Timing, ports: Ports) -> None:
        self._name = name
        self._incarnation = incarnation
        self._period = timing.presence
        self._ports = ports
        self._born_at = ports.now()
        self._twin_heard_at = -math.inf
        self._twin = ""
        self.due = 0.0 if timing.presence else math.inf

    def announce(self, now: float, commanding: bool) -> None:
        """Say that this node exists. Call it at `due`."""
        self.due = now + self._period
        payload = np.array([now - self._born_at, commanding])
        message = Message(PRESENCE, 0, 0, self._incarnation, 0, 0, 0, 0, payload, self._ports.whereabouts)
        self._ports.send(self._name, message)

    def is_twin(self, message: Message) -> bool:
        """Whether another node sent this announcement."""
        return message.incarnation != self._incarnation and len(message.payload) == 2

    def hear(self, message: Message, now: float) -> tuple[bool, bool]:
        """Note a twin. Return whether it is the elder, and whether it commands the actuators."""
        self._twin_heard_at = now
        self._twin = message.text
        age, commanding = message.payload.tolist()
        return age > now - self._born_at, bool(commanding)

    def named(self, now: float) -> str:
        """Names the twin, if one was heard lately."""
        if now - self._twin_heard_at < _ANNOUNCEMENTS_TO_HEAR * self._period:
            return f"{self._name} is running twice: the other is {self._twin}"
        return ""

    def still_listening(self, now: float) -> bool:
        """Whether this node is too young to be sure that it has no twin."""
        return now - self._born_at < _ANNOUNCEMENTS_TO_HEAR * self._period

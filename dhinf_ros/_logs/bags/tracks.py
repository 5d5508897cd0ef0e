"""One signal's values in a bag, with both of its clocks."""

from array import array
from dataclasses import dataclass

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._network.fields import FieldValue


@dataclass(frozen=True)
class Track:
    """Each array has an entry for every message that carries the signal.

    Attributes:
        topic: the absolute name of its topic.
        values: the signal.
        received: receive times in nanoseconds.
        stamps: header times in nanoseconds, 0 where there is none.
        position: the message's place in the bag.
    """

    topic: str
    values: Array
    received: Array
    stamps: Array
    position: Array

    @property
    def stamped(self) -> bool:
        """Whether it has a header clock that runs."""
        return bool(np.ptp(self.stamps) > 0)


class TrackBuilder:
    """Collects the `Track` of a signal on `topic`, in 32 bytes a message."""

    def __init__(self, topic: str) -> None:
        self._topic = topic
        self._values = array("d")
        self._times = array("q")

    def add(self, reading: FieldValue, received: int, position: int) -> None:
        """Append the next message's reading, unless the message does not carry the signal."""
        if reading.left_out:
            return
        self._values.append(reading.value)
        self._times.extend((received, reading.stamp or 0, position))

    def track(self) -> Track:
        """All that was added."""
        return Track(self._topic, np.array(self._values), *np.array(self._times).reshape(-1, 3).T)


def absolute(topic: str) -> str:
    """A topic's name with one leading slash."""
    return "/" + topic.lstrip("/")

"""A bag's signals, each with both of its clocks, found through the network file's mapping of signals to topics."""

from array import array
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._data.transitions import Log
from dhinf_ros._errors import BadInput, listing, within
from dhinf_ros._logs.bags.messages import Bag
from dhinf_ros._logs.bags.recording import Recording, is_own_topic
from dhinf_ros._network.fields import FieldReader, FieldValue, MissingField, entry_names
from dhinf_ros._network.model import Network, Signal

_MOST_LISTED = 30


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
        if not reading.left_out:
            self._values.append(reading.value)
            self._times.extend((received, reading.stamp or 0, position))

    def track(self) -> Track:
        """All that was added."""
        return Track(self._topic, np.array(self._values), *np.array(self._times).reshape(-1, 3).T)


def absolute(topic: str) -> str:
    """A topic's name with one leading slash."""
    return "/" + topic.lstrip("/")


@dataclass(frozen=True)
class BagSignals:
    """What a bag holds of a network's signals. The fields are those of a `Part`, with no clock chosen yet."""

    label: str
    tracks: dict[Signal, Track]
    lacks: str
    notes: list[str]


def read_bag(path: Path, network: Network) -> Log | BagSignals:
    """Read the network's signals. A bag that this package recorded gives the `Log` of its newest experiment."""
    readers: dict[str, dict[Signal, FieldReader]] = defaultdict(dict)
    builders: dict[Signal, TrackBuilder] = {}
    for signal in network.signals:
        if source := network.sources.get(signal):
            readers[absolute(source.topic)][signal] = FieldReader(source.field, near=network.origin_of(signal))
            builders[signal] = TrackBuilder(absolute(source.topic))

    bag = Bag(path)
    recording = Recording()
    newest: dict[str, Any] = {}
    messages = bag.messages(lambda topic: absolute(topic) in readers or is_own_topic(topic))
    for position, (topic, received, message) in enumerate(messages):
        if absolute(topic) not in readers:
            recording.add(topic, message)
            continue
        newest[absolute(topic)] = message
        for signal, reader in readers[absolute(topic)].items():
            try:
                reading = reader.read(message)
            except MissingField as error:
                raise BadInput(f"{path}: {topic} ({bag.storage.types[topic].name}): {error}") from None
            if reading is not None:
                builders[signal].add(reading, received, position)

    if recording.has_experiment():
        with within(f"{path}: "):
            log = recording.experiment(network)
        log.notes.extend(bag.storage.notes)
        return log
    tracks = {signal: builder.track() for signal, builder in builders.items()}
    tracks = {signal: track for signal, track in tracks.items() if np.isfinite(track.values).any()}
    missing = [signal for signal in network.signals if signal not in tracks]
    lacks = _why_missing(network, missing, bag, newest) if missing else ""
    return BagSignals(str(path), tracks, lacks, bag.storage.notes)


def _why_missing(network: Network, missing: list[Signal], bag: Bag, newest: dict[str, Any]) -> str:
    existing = f"the bag has {listing(sorted(bag.storage.types), _MOST_LISTED)}"
    if unmapped := ["/".join(signal) for signal in missing if signal not in network.sources]:
        return f"the network file maps {listing(unmapped)} to no topic; add `topics` to the subsystem; {existing}"
    sources = [network.sources[signal] for signal in missing]
    declared = set(map(absolute, bag.storage.types))
    silent = [topic for topic in dict.fromkeys(absolute(source.topic) for source in sources) if topic not in newest]
    if silent:
        faults = [f"{topic} is {'empty' if topic in declared else 'missing'}" for topic in silent]
        return "; ".join([f"the topic {listing(faults)}", *bag.storage.notes, existing])
    source = sources[0]
    complaint = f"no message on {source.topic} has a number at {source.field}"
    message = newest[absolute(source.topic)]
    transforms = getattr(message, "transforms", [])
    if names := entry_names([message], transforms):
        return f"{complaint}; its {'frames' if len(transforms) else 'joints'} are {listing(names, _MOST_LISTED)}"
    return complaint

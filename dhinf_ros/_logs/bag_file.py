"""A rosbag2 as a log, through the network file's mapping of signals to topics."""

from array import array
from collections import defaultdict
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._errors import BadInput, listing
from dhinf_ros._logs.bag_messages import Bag
from dhinf_ros._logs.recording import Recording, is_own_topic
from dhinf_ros._logs.resampling import Series, period_of, resampled
from dhinf_ros._logs.transitions import Log
from dhinf_ros._network.fields import MissingField, header_time, read_field
from dhinf_ros._network.model import Network


@dataclass
class _Topic:
    """Times are in nanoseconds. `named` is 1 where a message names the field's joint."""

    values: dict[str, "array[float]"] = field(default_factory=lambda: defaultdict(lambda: array("d")))
    named: dict[str, bytearray] = field(default_factory=lambda: defaultdict(bytearray))
    received: "array[int]" = field(default_factory=lambda: array("q"))
    stamps: "array[int]" = field(default_factory=lambda: array("q"))
    position: "array[int]" = field(default_factory=lambda: array("q"))
    last: Any = None

    @property
    def stamped(self) -> bool:
        return bool(np.any(self.stamps))


def read_bag(path: Path, network: Network) -> Log:
    """A bag that this package recorded needs no mapping: its log is the newest experiment in it."""
    sources = {(owner, name): network.subsystems[owner].keys.topics.get(name) for owner, name in network.signals}
    fields: dict[str, set[str]] = defaultdict(set)
    for source in filter(None, sources.values()):
        fields[_absolute(source.topic)].add(source.field)
    bag, recording, topics = Bag(path), Recording(), defaultdict[str, _Topic](_Topic)
    for position, (name, received, message) in enumerate(
        bag.messages(lambda name: _absolute(name) in fields or is_own_topic(name))
    ):
        if _absolute(name) not in fields:
            recording.add(name, message)
            continue
        topic = topics[_absolute(name)]
        topic.received.append(received)
        topic.stamps.append(header_time(message) or 0)
        topic.position.append(position)
        topic.last = message
        for field_path in fields[_absolute(name)]:
            try:
                value = read_field(message, field_path)
            except MissingField as error:
                raise BadInput(f"{path}: {name} ({bag.storage.types[name].name}): {error}") from None
            topic.values[field_path].append(np.nan if value is None else value)
            topic.named[field_path].append(value is not None)
    notes = bag.storage.notes
    try:
        if recording.has_experiment():
            log = recording.experiment(network)
            log.notes.extend(notes)
            return log
        existing = f"the bag has {listing(sorted(bag.storage.types), 30)}"
        if unmapped := ["/".join(signal) for signal, source in sources.items() if source is None]:
            raise BadInput(
                f"the network file maps {listing(unmapped, 6)} to no topic; add `topics` to the subsystem; {existing}"
            )
        declared = set(map(_absolute, bag.storage.types))
        if faults := [
            f"{name} is {'empty' if name in declared else 'missing'}" for name in fields if name not in topics
        ]:
            raise BadInput("; ".join([f"the topic {listing(faults)}", *notes, existing]))
        times = _times(topics, network, notes)
        steady = all(np.all(np.diff(topic.received) >= 0) for topic in topics.values())
        series = []
        for source in filter(None, sources.values()):
            topic = topics[_absolute(source.topic)]
            values, named = np.array(topic.values[source.field]), np.array(topic.named[source.field], dtype=bool)
            if not np.isfinite(values).any():
                joints = f"; its joints are {listing(topic.last.name, 30)}" if hasattr(topic.last, "name") else ""
                raise BadInput(f"no message on {source.topic} has a number at {source.field}{joints}")
            order = np.array(topic.received if steady else topic.position)
            series.append(Series(times[_absolute(source.topic)][named], values[named], order[named]))
        return resampled(network, series, notes)
    except BadInput as error:
        raise BadInput(f"{path}: {error}") from None


def _absolute(topic: str) -> str:
    return "/" + topic.lstrip("/")


def _times(topics: dict[str, _Topic], network: Network, notes: list[str]) -> dict[str, Array]:
    """Seconds on the chosen clock. A topic with no header is put on the header clock through a stamped one."""
    start = min(topic.received[0] for topic in topics.values())
    received = {name: (np.array(topic.received) - start) / 1e9 for name, topic in topics.items()}
    stamped = [name for name, topic in topics.items() if topic.stamped and np.ptp(topic.stamps) > 0]
    if not stamped:
        return received
    guide = max(stamped, key=lambda name: len(received[name]))
    first = topics[guide].stamps[len(received[guide]) // 2]
    header = {name: (np.array(topics[name].stamps) - first) / 1e9 for name in stamped}
    clock = network.keys.log.time
    for name in stamped:
        lag = received[name] - header[name]
        drift, offset = (
            float(np.subtract(*np.quantile(lag, [0.99, 0.01]))),
            float(np.median(lag)) + (start - first) / 1e9,
        )
        if max(drift, abs(offset)) > network.sample_time:
            how = (
                f"they drift apart by {drift:.3g} s"
                if drift > network.sample_time
                else f"they are {abs(offset):.4g} s apart"
            )
            notes.append(f"header and receive time disagree on {name}: {how}; {clock} time was used (see log.time)")
    if clock == "receive":
        return received
    steps, period = np.diff(header[guide]), period_of(header[guide])
    ordinary = np.abs(steps - period) < period
    elapsed = np.diff(received[guide])[ordinary].sum()
    rate = steps[ordinary].sum() / elapsed if elapsed > 0 else 1.0
    by_arrival = np.argsort(received[guide], kind="stable")
    arrivals, stamps = received[guide][by_arrival], header[guide][by_arrival]
    for name in topics.keys() - stamped:
        nearest = np.rint(np.interp(received[name], arrivals, np.arange(len(arrivals)))).astype(int)
        header[name] = stamps[nearest] + (received[name] - arrivals[nearest]) * rate
    return header

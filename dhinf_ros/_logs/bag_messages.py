"""Decoding the needed topics of a bag."""

from collections.abc import Callable, Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

from rosbags.typesys import Stores, get_types_from_idl, get_types_from_msg, get_typestore
from rosbags.typesys.store import Typestore

from dhinf_ros._errors import BadInput
from dhinf_ros._logs.bag_storage import Storage, TopicType


class Bag:
    def __init__(self, path: Path) -> None:
        self.storage = Storage(path)
        self._stores: dict[TopicType, Typestore] = {}

    @cached_property
    def _standard(self) -> Typestore:
        return get_typestore(Stores.LATEST)

    def messages(self, wanted: Callable[[str], bool]) -> Iterator[tuple[str, int, Any]]:
        """Topic, receive time in nanoseconds and message, in the order of recording."""
        for topic, received, data in self.storage.records(wanted):
            kind = self.storage.types[topic]
            try:
                if kind not in self._stores:
                    self._stores[kind] = self._store_for(kind)
                message = self._stores[kind].deserialize_cdr(data, kind.name)
            except Exception as error:  # generated decoders raise many kinds on foreign bytes
                known = kind.definition or kind.name in self._standard.types
                reason = (
                    f"{error!r:.80}" if known else "the bag does not define this type, and it is not a standard one"
                )
                raise BadInput(f"{self.storage.path}: cannot decode {topic} as {kind.name}: {reason}") from None
            yield topic, received, message

    def _store_for(self, kind: TopicType) -> Typestore:
        """The bag's own definition where it has one, since types change between ROS releases."""
        if not kind.definition:
            return self._standard
        if kind.encoding == "ros2idl":
            types = {}
            for section in kind.definition.split("=" * 80 + "\nIDL: ")[1:] or ["\n" + kind.definition]:
                types.update(get_types_from_idl(section.split("\n", 1)[1]))
        else:
            types = get_types_from_msg(kind.definition, kind.name)
        store = get_typestore(Stores.EMPTY)
        common = ("builtin_interfaces/msg/Time", "builtin_interfaces/msg/Duration", "std_msgs/msg/Header")
        store.register({name: self._standard.fielddefs[name] for name in common} | types)
        return store

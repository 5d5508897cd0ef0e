"""Decoding the needed topics of a bag."""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from rosbags.typesys import Stores, get_types_from_idl, get_types_from_msg, get_typestore
from rosbags.typesys.store import Typestore

from dhinf_ros._errors import BadInput
from dhinf_ros._logs.bags.records import TopicType
from dhinf_ros._logs.bags.storage import Storage

# Bags hold no definitions up to Humble, and some standard types have gained fields since.
_RELEASES = (Stores.LATEST, Stores.ROS2_HUMBLE, Stores.ROS2_FOXY)
_COMMON_TYPES = ("builtin_interfaces/msg/Time", "builtin_interfaces/msg/Duration", "std_msgs/msg/Header")


@cache
def standard_types(release: Stores = Stores.LATEST) -> Typestore:
    """The standard message types of a ROS release."""
    return get_typestore(release)


class Bag:
    """The decoded messages of the bag at `path`, or of `only` these files of it."""

    def __init__(self, path: Path, only: Sequence[Path] = ()) -> None:
        self.storage = Storage(path, only)
        self._stores: dict[TopicType, Typestore] = {}

    def messages(self, wanted: Callable[[str], bool]) -> Iterator[tuple[str, int, Any]]:
        """Topic, receive time in nanoseconds and message, in the order of recording."""
        for topic, received, data in self.storage.records(wanted):
            yield topic, received, self.decoded(topic, data)

    def decoded(self, topic: str, data: bytes) -> Any:
        """The message in one of the storage's records. Raises `BadInput` if it fits no known definition."""
        kind = self.storage.types[topic]
        try:
            if kind not in self._stores:
                self._stores[kind] = _own_types(kind) if kind.definition else _fitting_release(kind, data)
            if kind.encoding == "ros1msg":
                return self._stores[kind].deserialize_ros1(data, kind.name)
            return self._stores[kind].deserialize_cdr(data, kind.name)
        except Exception as error:  # generated decoders raise many kinds on foreign bytes
            known = kind.definition or kind.name in standard_types().types
            reason = f"{error!r:.80}" if known else "the bag does not define this type, and it is not a standard one"
            raise BadInput(f"{self.storage.path}: cannot decode {topic} as {kind.name}: {reason}") from None


def _fitting_release(kind: TopicType, data: bytes) -> Typestore:
    """The newest release whose definition accounts for exactly these bytes."""
    for release in _RELEASES:
        with suppress(Exception):  # the caller reports the newest release's error if none fits
            standard_types(release).deserialize_cdr(data, kind.name)
            return standard_types(release)
    return standard_types()


def _own_types(kind: TopicType) -> Typestore:
    """The types that the bag defines for a topic, and the standard ones that they use without defining."""
    definition = kind.definition.decode()
    if kind.encoding == "ros2idl":
        types = {}
        for section in re.split(r"^={80}\s*\nIDL: .*$", definition, flags=re.MULTILINE):
            # What a section includes is another section, or a standard type.
            text = re.sub(r"^[ \t]*#[ \t]*(include|pragma|ifndef|define|endif)\b.*$", "", section, flags=re.MULTILINE)
            if text.strip():
                types.update(get_types_from_idl(text))
        implied = standard_types().fielddefs
    else:
        types = get_types_from_msg(definition, kind.name)
        implied = {name: standard_types().fielddefs[name] for name in _COMMON_TYPES}
    store = get_typestore(Stores.EMPTY)
    store.register(implied | types)
    return store

"""A message type's definition, as a bag stores it so that it can be read without ROS."""

from functools import cache
from typing import NamedTuple

from rosbags.typesys import Stores, get_typestore
from rosbags.typesys.store import Typestore


class Definition(NamedTuple):
    """`text` is in the ros2msg encoding. Either may be empty, if it is not known."""

    text: str
    type_hash: str


@cache
def _standard_types() -> Typestore:
    return get_typestore(Stores.LATEST)


def standard_definition(kind: str) -> Definition:
    """The definition in the newest ROS, for when the one that was really used cannot be had."""
    store = _standard_types()
    if kind not in store.types:
        return Definition("", "")
    return Definition(store.generate_msgdef(kind, ros_version=2)[0], store.hash_rihs01(kind))

"""Hearing every publisher of one of the user's topics, whatever its QoS, and each message once."""

import time
from collections import deque
from collections.abc import Callable

from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile
from rclpy.subscription import SubscriptionEventCallbacks  # its own module has another name on Humble

from dhinf_ros._ros.message_types import message_class
from dhinf_ros._ros.node.adapters import SENSOR
from dhinf_ros._ros.node.topic_checks import latched_type

# With a depth of one, a publisher's latched message could push out another's.
_HISTORY = QoSProfile(depth=SENSOR.depth, durability=DurabilityPolicy.TRANSIENT_LOCAL)
_TWINS_APART = 3.0  # seconds, enough to find a new publisher and to fetch what it has latched


class Tap:
    """Gives `store` each serialised message on the topic `name`, of the type `kind`. Call `look` now and then.

    No one subscription will do. A best-effort, volatile one matches every publisher, but gets nothing that was latched
    before it came. One that gets that matches only the publishers that latch, whose new messages then come twice.
    """

    def __init__(self, ros: Node, name: str, kind: str, store: Callable[[bytes], None]) -> None:
        self._ros = ros
        self._name = name
        self._kind = kind
        self._store = store
        self._live = _Unpaired()
        self._latched = _Unpaired()
        self._fetches_latched = False
        self.look()  # first, so that what was latched comes before what is new
        self._subscribe(SENSOR, self._live, self._latched)

    def look(self) -> None:
        """Fetch latched messages once a publisher keeps any. Asking sooner would make the other publishers warn."""
        if not self._fetches_latched and latched_type(self._ros, self._name):
            self._fetches_latched = True
            self._subscribe(_HISTORY, self._latched, self._live)

    def _subscribe(self, qos: QoSProfile, own: "_Unpaired", other: "_Unpaired") -> None:
        def hear(data: bytes) -> None:
            if not other.take(data):
                own.add(data)
                self._store(data)

        # The default callback would warn that a publisher is not heard, which the other subscription hears.
        quiet = SubscriptionEventCallbacks(use_default_callbacks=False)
        self._ros.create_subscription(message_class(self._kind), self._name, hear, qos, raw=True, event_callbacks=quiet)


class _Unpaired:
    """What one subscription has lately heard, and the other has not.

    Messages are told apart by their bytes, since rclpy's EventsExecutor fails on a callback that asks for the sender.
    """

    def __init__(self) -> None:
        self._heard: dict[bytes, deque[float]] = {}
        self._sweep_at = 0.0

    def add(self, data: bytes) -> None:
        now = time.monotonic()
        if now >= self._sweep_at:
            self._sweep_at = now + _TWINS_APART
            self._heard = {old: times for old, times in self._heard.items() if _any_recent(times)}
        self._heard.setdefault(data, deque()).append(now)

    def take(self, data: bytes) -> bool:
        """Whether it holds this message, which it then gives up."""
        times = self._heard.get(data)
        if times is None or not _any_recent(times):
            return False
        times.popleft()
        return True


def _any_recent(times: deque[float]) -> bool:
    """It drops the others."""
    oldest = time.monotonic() - _TWINS_APART
    while times and times[0] < oldest:
        times.popleft()
    return bool(times)

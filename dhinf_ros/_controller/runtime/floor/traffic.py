"""Whom a vehicle listens to. One that is far is left alone until it could have come near."""

import heapq
import math

from dhinf_ros._controller.runtime.floor.beacon import Beacon, intent_times
from dhinf_ros._network.model import Network

_NEAR = 0.8  # of the way that two vehicles can close at top speed within an intent
_AVERAGING = 0.05
_SHORTEST_NAP = 5  # samples; waking takes about two


def on_one_floor(network: Network, name: str) -> list[str]:
    """The vehicles that a subsystem may send beacons to."""
    if not network.subsystems[name].vehicle:
        return []
    return sorted(Traffic(network, name).watched)


class Traffic:
    """One vehicle's. Each sample: `look`, and after the command `addressees`. `hear` may be called at any time.

    Attributes:
        beacons: The newest of each vehicle that has been heard.
        watched: Those that may be near, and its leaders and followers.
        unheard: Those that it is to keep clear of, and of which it knows nothing yet.
        usual_age: About the `age` that most of their beacons stay below.
        followers: Those that have a place in its frame.
    """

    def __init__(self, network: Network, name: str) -> None:
        self._name = name
        self.beacons: dict[str, Beacon] = {}
        self._askers: set[str] = set()
        self._k = 0
        self.usual_age = 0.0
        self.serve(network)

    def serve(self, network: Network) -> None:
        """Go on in this network."""
        name, everyone = self._name, {other: own.keys for other, own in network.subsystems.items()}
        keys = everyone[name]
        self._sample_time = network.sample_time
        self._foresight = _NEAR * intent_times(network.sample_time)[-1]
        self._patience = network.keys.runtime.peer_timeout / network.sample_time
        self.followers = [other for other, own in everyone.items() if own.places and name in own.leaders]
        self._kin = {*self.followers, *(keys.leaders if keys.places else ())}
        self._fleet = {other for other, own in everyone.items() if keys.radius and own.radius} - {name}
        self.unheard = self._fleet - self.beacons.keys()
        self.wake_all()

    def wake_all(self) -> None:
        """Anyone may be near, as this vehicle has been put somewhere else."""
        self.watched = self._fleet | self._kin
        self._naps: list[tuple[int, str]] = []

    def hear(self, other: str, beacon: Beacon, asks: bool) -> None:
        """Take a beacon, even of one that only joins the network. A sender that `asks` gets one too."""
        known = self.beacons.get(other)
        if known is None or not beacon.k < known.k <= self._k + 1:
            self.beacons[other] = beacon
            if known and other in self.watched and (waited := self.age(known)) < _SHORTEST_NAP * self._sample_time:
                self.usual_age += _AVERAGING * (waited - self.usual_age)
        self.unheard.discard(other)
        self.watched.add(other)
        if asks:
            self._askers.add(other)

    def age(self, beacon: Beacon) -> float:
        """The seconds of commands that its sender has given since."""
        return max(self._k - beacon.k - 1, 0) * self._sample_time

    def look(self, k: int, position: complex, radius: float, top_speed: float) -> None:
        """Begin the sample `k`, with this vehicle at `position`."""
        if k < self._k:
            self.wake_all()
        self._k = k
        while self._naps and self._naps[0][0] <= k:
            self.watched.add(heapq.heappop(self._naps)[1])
        for other in self.watched - self._kin - self.unheard:
            beacon = self.beacons[other]
            if other not in self._fleet:
                if k - beacon.k > self._patience:
                    self.watched.remove(other)
                continue
            room = abs(beacon.position - position) - beacon.radius - radius - beacon.top_speed * self.age(beacon)
            nap = math.floor((room / (beacon.top_speed + top_speed) - self._foresight) / self._sample_time)
            if nap >= _SHORTEST_NAP:
                self.watched.remove(other)
                heapq.heappush(self._naps, (k + nap, other))

    def near(self) -> dict[str, Beacon]:
        """The beacons of those that it must keep clear of, and that may be near."""
        heard = ((other, self.beacons.get(other)) for other in sorted(self.watched))
        return {other: beacon for other, beacon in heard if beacon and beacon.radius}

    def addressees(self) -> dict[str, bool]:
        """Who is to get this sample's beacon, and whether each is asked for its own."""
        askers, self._askers = self._askers, set()
        return dict.fromkeys(sorted(askers), False) | dict.fromkeys(sorted(self.watched), True)

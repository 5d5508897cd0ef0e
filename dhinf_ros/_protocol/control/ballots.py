"""Agreeing on a request that concerns several subsystems, so that all of them take it or none does.

Each node that it concerns sends a vote to the root of the spanning tree, and repeats it until a decision comes back.
The nodes in between only pass these on. So a message that is lost, repeated or late changes no decision.
"""

import math
from collections import OrderedDict
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from dhinf_ros._errors import DhinfError, listing
from dhinf_ros._protocol.core import NodeCore
from dhinf_ros._protocol.transport.messages import DECISION, VOTE, Message

_REMEMBERED = 1000  # votes of each node; far more than can be under way at once


class Vote(NamedTuple):
    """That of the node `voter` on its request number `serial`. It is in favour unless it has a `refusal`.

    `digest` is the same at every node that got the same message, which concerns the subsystems `members`.
    """

    voter: str
    serial: int
    digest: int
    members: tuple[str, ...]
    refusal: str


class Decision(NamedTuple):
    """A request is taken unless it has a `refusal`. A trajectory with no stamp begins at the sample `start`."""

    refusal: str
    start: int


@dataclass
class _Ballot:
    """The root's count of one request. `serials` are those of the votes so far, by voter."""

    members: tuple[str, ...]
    closes_at: float
    serials: dict[str, int] = field(default_factory=dict)
    decision: Decision | None = None


class Ballots:
    """One node's part, under one order. The root waits for all votes for as long as for a silent peer.

    `deliver` takes the serial of one of this node's votes, and its decision. It may be called more than once.
    """

    def __init__(self, core: NodeCore, deliver: Callable[[int, Decision], None]) -> None:
        self._core = core
        self._names = core.network.names
        self._parents = core.tree.parent
        self._deliver = deliver
        self._open: list[tuple[int, _Ballot]] = []
        self._counted: OrderedDict[tuple[str, int], _Ballot] = OrderedDict()

    @property
    def due(self) -> float:
        """When `tick` is needed."""
        return self._open[0][1].closes_at if self._open else math.inf

    def cast(self, vote: Vote, now: float) -> None:
        """Send a vote towards the root, or count it there."""
        if (parent := self._parents[self._core.name]) is None:
            self._count(vote, now)
            return
        payload = np.array([vote.digest, *map(self._names.index, (vote.voter, *vote.members))], dtype=float)
        self._core.peers.transmit(parent, VOTE, vote.serial, 0, payload, vote.refusal)

    def on_message(self, message: Message, now: float) -> None:
        """Take a peer's vote or decision. Raises `DhinfError` for one that no node can have sent."""
        number, *places = message.payload.tolist() or [math.nan]
        if not (math.isfinite(number) and places and set(places) <= set(range(len(self._names)))):
            raise DhinfError("a message about a request has the wrong size")
        voter, *members = (self._names[int(place)] for place in places)
        if message.kind == VOTE:
            self.cast(Vote(voter, message.number, int(number), tuple(members), message.text), now)
        else:
            self._tell(voter, message.number, Decision(message.text, int(number)))

    def tick(self, now: float) -> None:
        """Refuse the requests that have not reached all whom they concern in time."""
        while now >= self.due:
            _, ballot = self._open.pop(0)
            if absent := [name for name in ballot.members if name not in ballot.serials]:
                self._close(ballot, f"it did not reach {listing(absent)}")

    def _count(self, vote: Vote, now: float) -> None:
        if (ballot := self._counted.get((vote.voter, vote.serial))) is None:
            ballot = self._ballot_for(vote, now)
            ballot.serials[vote.voter] = vote.serial
            self._counted[vote.voter, vote.serial] = ballot
            if len(self._counted) > _REMEMBERED * len(self._names):
                self._counted.popitem(last=False)
        if ballot.decision:
            self._tell(vote.voter, vote.serial, ballot.decision)
        elif vote.refusal or len(ballot.serials) == len(ballot.members):
            self._close(ballot, vote.refusal)

    def _ballot_for(self, vote: Vote, now: float) -> _Ballot:
        """The same message may be sent again and again, and a node has one vote on each."""
        for digest, ballot in self._open:
            if digest == vote.digest and vote.voter not in ballot.serials:
                return ballot
        self._open.append((vote.digest, _Ballot(vote.members, now + self._core.timing.peer_timeout)))
        return self._open[-1][1]

    def _close(self, ballot: _Ballot, refusal: str) -> None:
        if ballot.decision is None:
            ballot.decision = Decision(refusal, self._core.drive.k + 1)
            for voter, serial in ballot.serials.items():
                self._tell(voter, serial, ballot.decision)

    def _tell(self, voter: str, serial: int, decision: Decision) -> None:
        """Pass a decision one step down the tree, towards the voter."""
        if voter == self._core.name:
            self._deliver(serial, decision)
            return
        below: str | None = voter
        while below is not None and self._parents[below] != self._core.name:
            below = self._parents[below]
        if below is not None:
            payload = np.array([decision.start, self._names.index(voter)], dtype=float)
            self._core.peers.transmit(below, DECISION, serial, 0, payload, decision.refusal)

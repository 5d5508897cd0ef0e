"""A node's set points, trajectories, forecasts and holds, each of which is taken whole, now, or not at all."""

import itertools
import math
from collections import OrderedDict, deque
from collections.abc import Callable
from dataclasses import dataclass

from dhinf_ros._controller.runtime.reference.goal import Move, checked_move
from dhinf_ros._errors import BadInput
from dhinf_ros._network.course import Course, require_unfinished
from dhinf_ros._network.forecast import checked_forecast
from dhinf_ros._network.naming import WITHDRAWN
from dhinf_ros._network.validation import unknown
from dhinf_ros._protocol.control.ballots import Ballots, Decision, Vote
from dhinf_ros._protocol.control.request import Answer, Request
from dhinf_ros._protocol.core import NodeCore
from dhinf_ros._protocol.transport.messages import Message

_PATIENCE = 2  # times as long as the root waits for votes
_REMEMBERED = 100  # answers, for senders who repeat a request until they hear one


@dataclass
class _Pending:
    """A request that waits for its `decision`, or for those before it. It `is_overtaken` by a hold that came later."""

    request: Request
    move: Move
    vote: Vote | None
    decision: Decision | None
    came_at: float
    is_overtaken: bool = False


class Intake:
    """Takes requests in the order in which they came. Only a hold or a forecast goes ahead of those that wait.

    Args:
        obstacle: Gives the reason why the node cannot take this move now, or nothing. It is told whether others
            must take theirs too.
        carry_out: Makes a move the node's goal. It is given the sample of a trajectory's time 0, if that is fixed.

    Attributes:
        token: That of the request whose move is the node's goal.
    """

    def __init__(
        self, core: NodeCore, obstacle: Callable[[Move, bool], str], carry_out: Callable[[Move, float | None], None]
    ) -> None:
        self._obstacle = obstacle
        self._carry_out = carry_out
        self._serials = itertools.count()
        self._pending: deque[_Pending] = deque()
        self._answers: OrderedDict[str, Answer | None] = OrderedDict()
        self._repeat_at = math.inf
        self.answer: Answer | None = None
        self.token = ""
        self.begin_period(core, "")

    @property
    def due(self) -> float:
        """When `tick` is needed."""
        return min(self._repeat_at, self._ballots.due)

    def begin_period(self, core: NodeCore, cause: str) -> None:
        """The order or the network has changed, for this `cause`. No request from before is taken after it."""
        self._core = core
        self.answer = None
        while self._pending:
            pending = self._pending.popleft()
            refusal = pending.decision.refusal if pending.decision else pending.vote and pending.vote.refusal
            is_undecided = pending.vote is not None and not refusal
            self._give(pending.request, refusal or f"it was cut short: {cause}", is_undecided)
        self._repeat_at = math.inf
        self._ballots = Ballots(core, self._on_decision)

    def take(self, request: Request) -> None:
        """Check a request, and carry it out once all whom it concerns have agreed. `answer` tells what came of it."""
        if request.token.startswith(WITHDRAWN):
            self._withdraw(request.token.removeprefix(WITHDRAWN))
            return
        if request.is_repeated and request.token in self._answers:
            self.answer = self._answers[request.token] or self.answer
            return
        self._remember(request, None)
        move, refusal = self._checked(request)
        core = self._core
        if strangers := [name for name in request.members if name not in core.network.subsystems]:
            self._give(request, unknown("subsystem", strangers[0], core.network.names))
        elif request.part is None and not refusal:
            for pending in self._pending:
                pending.is_overtaken = True
            self._carry_out(None, None)
            self.token = request.token
            self._give(request, "")
        elif request.is_forecast and not refusal:  # it moves nothing by itself, so no other node need agree
            self._carry_out(move, core.drive.k + 1 if request.start is None else request.start)
            self._give(request, "")
        elif len(request.members) > 1 and (core.peers.order.active or not refusal):
            refusal = refusal and f"{core.name}: {refusal}"
            vote = Vote(core.name, next(self._serials), request.digest, request.members, refusal)
            self._pending.append(_Pending(request, move, vote, None, core.ports.now()))
            self._repeat_at = min(self._repeat_at, core.ports.now() + core.timing.resend)
            self._ballots.cast(vote, core.ports.now())
        elif refusal:
            self._give(request, f"{core.name}: {refusal}")
        else:
            self._pending.append(_Pending(request, move, None, Decision("", core.drive.k + 1), core.ports.now()))
            self._settle()

    def _withdraw(self, token: str) -> None:
        """End the move of this request alone, so that one which has replaced it goes on."""
        for pending in self._pending:
            pending.is_overtaken |= pending.request.token == token
        if self.token == token and not self._obstacle(None, False):
            self._carry_out(None, None)
            self.token = ""

    def on_message(self, message: Message, now: float) -> None:
        """Take a peer's vote or decision under the present order."""
        self._ballots.on_message(message, now)

    def tick(self, now: float) -> None:
        """Repeat the votes that have no decision yet, but not for so long that a request would be stale."""
        self._ballots.tick(now)
        while self._pending and now > self._pending[0].came_at + _PATIENCE * self._core.timing.peer_timeout:
            self._give(self._pending.popleft().request, "the nodes could not agree on it in time", is_undecided=True)
            self._settle()
        if now >= self._repeat_at:
            votes = [pending.vote for pending in self._pending if pending.vote and not pending.decision]
            self._repeat_at = now + self._core.timing.resend if votes else math.inf
            for vote in votes:
                self._ballots.cast(vote, now)

    def _checked(self, request: Request) -> tuple[Move, str]:
        """The move, and why this node refuses it, if it does."""
        core = self._core
        if request.flaw:
            return None, request.flaw
        try:
            if request.is_forecast:
                return checked_forecast(core.subsystem, request.part or {}), ""
            move = None if request.part is None else checked_move(core.subsystem, request.part)
            if isinstance(move, Course) and request.start is not None:
                require_unfinished(move, (core.drive.k - request.start) * core.network.sample_time)
        except BadInput as error:
            return None, str(error)
        return move, self._obstacle(move, len(request.members) > 1)

    def _on_decision(self, serial: int, decision: Decision) -> None:
        for pending in self._pending:
            if pending.vote and pending.vote.serial == serial:
                pending.decision = decision
        self._settle()

    def _settle(self) -> None:
        while self._pending and (decision := self._pending[0].decision):
            pending = self._pending.popleft()
            if not (decision.refusal or pending.is_overtaken):
                common = decision.start if pending.vote else None
                self._carry_out(pending.move, common if pending.request.start is None else pending.request.start)
                self.token = pending.request.token
            self._give(pending.request, decision.refusal)

    def _give(self, request: Request, refusal: str, is_undecided: bool = False) -> None:
        regime, remark = self._core.regime, ""
        if regime and request.part and not (refusal or request.is_forecast):
            remark = regime.beyond_schedule(request.part)
        self.answer = Answer(request.token, refusal, is_undecided, remark)
        self._remember(request, self.answer)
        self._core.ports.answered(request, self.answer)

    def _remember(self, request: Request, answer: Answer | None) -> None:
        if request.is_repeated:
            self._answers[request.token] = answer
            if len(self._answers) > _REMEMBERED:
                self._answers.popitem(last=False)

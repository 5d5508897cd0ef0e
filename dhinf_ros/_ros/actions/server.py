"""What the actions share: a goal becomes a request, and the nodes' reports become its feedback and its result."""

import math
import time
import uuid
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from rclpy.action import ActionServer, CancelResponse
from rclpy.callback_groups import ReentrantCallbackGroup
from rclpy.node import Node
from rclpy.task import Future

from dhinf_ros._errors import BadInput
from dhinf_ros._network.naming import AWAITED
from dhinf_ros._protocol.control.progress import MoveReport, MoveWatch, Outcome

_REPEAT_PERIOD = 0.25  # seconds, for a request that has no answer yet


@dataclass
class _Goal:
    """One that is being executed. It was `heard_of` at this time on the wall's clock."""

    handle: Any
    watch: MoveWatch
    heard_of: float
    repeat_at: float = 0.0
    is_withdrawn: bool = False
    done: Future = field(default_factory=Future)


class MoveServer(ABC):
    """Call `note` with each report, and `tick` when that asks for it.

    Args:
        kind: The action's type.
        silence: The seconds after which nodes that report nothing count as gone.
        wake: Has `tick` called soon.
    """

    def __init__(self, ros: Node, kind: Any, name: str, silence: float, wake: Callable[[], None]) -> None:
        self._kind = kind
        self._silence = silence
        self._wake = wake
        self._goals: dict[str, _Goal] = {}
        self._server = ActionServer(
            ros,
            kind,
            name,
            self._execute,
            callback_group=ReentrantCallbackGroup(),
            cancel_callback=lambda _: CancelResponse.ACCEPT,
        )

    @abstractmethod
    def _watch_for(self, goal: Any, token: str) -> MoveWatch:
        """Raises `BadInput` for a goal that no node need see."""

    @abstractmethod
    def _send(self, goal: Any, token: str) -> None:
        """Ask the nodes for its move. They take a request only once, however often it comes."""

    @abstractmethod
    def _withdraw(self, token: str) -> None:
        """Have those hold that are still on this move."""

    @abstractmethod
    def _feedback(self, goal: Any, watch: MoveWatch) -> Any: ...

    @abstractmethod
    def _result(self, outcome: Outcome) -> Any: ...

    async def _execute(self, handle: Any) -> Any:
        token = AWAITED + uuid.uuid4().hex
        try:
            goal = self._goals[token] = _Goal(handle, self._watch_for(handle.request, token), time.monotonic())
        except BadInput as error:
            handle.abort()
            return self._result(Outcome("refused", str(error)))
        self._wake()
        await goal.done
        outcome: Outcome = goal.done.result()
        if outcome.kind == "arrived":
            handle.succeed()
        elif handle.is_cancel_requested:
            handle.canceled()
            return self._kind.Result()
        else:
            handle.abort()
        return self._result(outcome)

    def note(self, report: MoveReport) -> None:
        """Take any node's report."""
        for token, goal in list(self._goals.items()):
            watch = goal.watch
            watch.note(report)
            if token in (report.token, report.answered):
                goal.heard_of = time.monotonic()
            if watch.outcome:
                self._end(token, watch.outcome)
            elif watch.is_taken and report.subsystem == next(iter(watch.reports)) and report.elapsed >= 0:
                goal.handle.publish_feedback(self._feedback(goal.handle.request, watch))

    def tick(self, now: float) -> float:
        """Send what is due, and return when to be called next."""
        for token, goal in list(self._goals.items()):
            if now > goal.heard_of + self._silence:
                self._end(token, Outcome("interrupted", "its nodes do not answer"))
            elif goal.handle.is_cancel_requested and not goal.is_withdrawn:
                goal.is_withdrawn = True
                self._withdraw(token)  # their reports will say when they have
                if not goal.repeat_at:
                    self._end(token, Outcome("interrupted"))
            elif now >= goal.repeat_at and not (goal.watch.is_taken or goal.is_withdrawn):
                goal.repeat_at = now + _REPEAT_PERIOD
                self._send(goal.handle.request, token)
        return now + _REPEAT_PERIOD / 10 if self._goals else math.inf

    def close(self) -> None:
        """The node is about to end."""
        for token in list(self._goals):
            self._end(token, Outcome("interrupted", "the node was shut down"))

    def _end(self, token: str, outcome: Outcome) -> None:
        goal = self._goals.pop(token)
        if outcome.kind not in ("arrived", "refused") and not goal.is_withdrawn:
            self._withdraw(token)
        goal.done.set_result(outcome)

"""Driving a generator of steps from events."""

from collections.abc import Callable, Generator
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

from dhinf_ros._arrays import Array
from dhinf_ros._distributed.site import Receive, Send, Steps
from dhinf_ros._protocol.transport.peers import Peers


@dataclass(frozen=True)
class Until:
    """Wait until this holds. It is tested after every event."""

    holds: Callable[[], object]


@dataclass(frozen=True)
class InBackground:
    """Run these steps on the worker, so that samples are served meanwhile. They must not touch the node."""

    steps: Steps[Any]


NodeSteps = Generator[Send | Receive | Until | InBackground, Any, Any]


class Worker(Protocol):
    """Somewhere to compute while the node goes on answering samples."""

    def submit(self, job: Callable[[], None]) -> None:
        """Run `job` beside the node."""

    def post(self, callback: Callable[[], None]) -> None:
        """From a job: run `callback` where the node runs, in the order of posting."""


class Task:
    """Takes the steps of `plan` over the streams of the present order of `peers`.

    With no worker, as in lock-step where no sample can be late, every step runs where the node does.
    """

    def __init__(self, plan: NodeSteps, peers: Peers, fail: Callable[[Exception], None], worker: Worker | None) -> None:
        self._stack: list[NodeSteps] = [plan]
        self._inboxes = {peer: link.inbox for peer, link in peers.links.items()}
        self._send = peers.stream
        self._fail = fail
        self._worker = worker
        self._blocked: Receive | Until | None = None
        self._value: Any = None
        self._busy = self._polling = self._cancelled = False

    @property
    def awaited(self) -> str | None:
        """The peer whose message the steps wait for."""
        return self._blocked.peer if isinstance(self._blocked, Receive) else None

    def cancel(self) -> None:
        """Take no further step, and drop what a running one returns."""
        self._cancelled = True

    def poll(self) -> None:
        """Go on for as long as what the steps wait for is there."""
        if self._polling:
            return
        self._polling = True
        try:
            while self._stack and not self._busy and not self._cancelled and self._unblock():
                self._busy = True
                if len(self._stack) > 1 and self._worker:
                    self._worker.submit(partial(self._run_in_background, self._worker))
                else:
                    self._settle(self._run(self._send))
        finally:
            self._polling = False

    def _unblock(self) -> bool:
        if isinstance(self._blocked, Receive):
            if not (inbox := self._inboxes[self._blocked.peer]):
                return False
            self._value = inbox.popleft()
        elif self._blocked and not self._blocked.holds():
            return False
        self._blocked = None
        return True

    def _run(self, send: Callable[[str, Array], None]) -> object:
        """Return what the steps wait for, or the exception that ended them."""
        steps = self._stack[-1]
        try:
            request = steps.send(self._value)
            while isinstance(request, Send) and not self._cancelled:
                send(request.peer, request.payload)
                request = next(steps)
        except Exception as error:  # StopIteration too. A bug in a step must end in the safe state, not in a crash
            return error
        return request

    def _run_in_background(self, worker: Worker) -> None:
        def deliver(peer: str, payload: Array) -> None:
            if not self._cancelled:
                self._send(peer, payload)

        def resume(outcome: object) -> None:
            self._settle(outcome)
            self.poll()

        outcome = self._run(lambda peer, payload: worker.post(partial(deliver, peer, payload)))
        worker.post(partial(resume, outcome))

    def _settle(self, outcome: object) -> None:
        self._busy = False
        self._value = None
        if self._cancelled:
            return
        if isinstance(outcome, (Receive, Until)):
            self._blocked = outcome
        elif isinstance(outcome, StopIteration):
            self._stack.pop()
            self._value = outcome.value
        elif isinstance(outcome, Exception):
            self._fail(outcome)
        elif isinstance(outcome, InBackground):
            self._stack.append(outcome.steps)

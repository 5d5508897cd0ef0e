"""How a move is going, as each node reports it, and what a sender who waits for its end makes of that."""

import json
import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from dhinf_ros._errors import listing

_STUCK = 20.0  # seconds in which a vehicle must come nearer to its goal
_NEARER = 0.02  # metres


@dataclass(frozen=True)
class MoveReport:
    """One node's.

    Attributes:
        token: That of the request whose move it is on.
        answered: The token of the request that it has last answered, and `refusal` the reason if it has refused that.
        stopped: Why it is not under control, if it is not.
        elapsed: The seconds since the move's time 0.
        patience: The seconds in which its loop should settle.
        wanted: By output, where it is to be. The rest is as in `Progress`.
    """

    subsystem: str
    token: str = ""
    answered: str = ""
    refusal: str = ""
    stopped: str = ""
    elapsed: float = 0.0
    patience: float = 0.0
    wanted: dict[str, float] = field(default_factory=dict)
    actual: dict[str, float] = field(default_factory=dict)
    is_over: bool = False
    is_settled: bool = False
    remaining: float = 0.0
    speed: float = 0.0

    def error(self, output: str) -> float:
        """What is wanted of an output, less what it is."""
        return self.wanted.get(output, math.nan) - self.actual.get(output, math.nan)


def report_from(text: str) -> MoveReport | None:
    """From its JSON. None for what no node has sent."""
    try:
        return MoveReport(**json.loads(text))
    except (ValueError, TypeError):
        return None


class Tolerance(NamedTuple):
    """The largest error in an output's `position`, and in its `velocity`. A position of NaN is the node's to judge."""

    position: float = math.nan
    velocity: float = math.inf


@dataclass(frozen=True)
class Tolerances:
    """By subsystem and output, `on_the_way` and `at_the_goal`. The goal may be `time` seconds late."""

    on_the_way: Mapping[tuple[str, str], Tolerance] = field(default_factory=dict)
    at_the_goal: Mapping[tuple[str, str], Tolerance] = field(default_factory=dict)
    time: float | None = None


class Outcome(NamedTuple):
    """How a move has ended, with the reason in words."""

    kind: Literal["arrived", "refused", "interrupted", "strayed", "missed", "stuck"]
    text: str = ""


class MoveWatch:
    """Judges the move of the request with this `token` by the reports of its `members`.

    Attributes:
        reports: The newest of each member that has taken the request.
        outcome: None while it goes on.
        largest_error: That of any output so far, with its name.
    """

    def __init__(self, token: str, members: Collection[str], tolerances: Tolerances) -> None:
        self._token = token
        self._members = members
        self._tolerances = tolerances
        self._velocity_errors: dict[tuple[str, str], float] = {}
        self._over_at: dict[str, float] = {}
        self._nearest: dict[str, tuple[float, float]] = {}
        self.reports: dict[str, MoveReport] = {}
        self.outcome: Outcome | None = None
        self.largest_error = 0.0, ""

    @property
    def is_taken(self) -> bool:
        """Whether every member is known to have taken it."""
        return len(self.reports) == len(self._members)

    def note(self, report: MoveReport) -> None:
        """Take any node's report."""
        name = report.subsystem
        if self.outcome or name not in self._members:
            return
        if report.answered == self._token and report.refusal:
            self.outcome = Outcome("refused", report.refusal)
        elif report.token == self._token and not report.stopped:
            self._note_errors(report, self.reports.get(name))
            self.reports[name] = report
            self.outcome = self._judged(report)
        elif name in self.reports or report.answered == self._token:
            self.outcome = Outcome("interrupted", report.stopped or f"{name} has taken another request")

    def _note_errors(self, report: MoveReport, before: MoveReport | None) -> None:
        for output in report.wanted:
            if abs(error := report.error(output)) > self.largest_error[0]:
                self.largest_error = abs(error), f"{report.subsystem}/{output}"
            if before and report.elapsed > before.elapsed:
                change = error - before.error(output)
                self._velocity_errors[report.subsystem, output] = change / (report.elapsed - before.elapsed)

    def _judged(self, report: MoveReport) -> Outcome | None:
        name, tolerances = report.subsystem, self._tolerances
        if not report.is_over:
            self._over_at.pop(name, None)
            beyond = self._beyond(report, tolerances.on_the_way) if report.elapsed > 0 else ""
            return Outcome("strayed", beyond) if beyond else self._stuck(report)
        late = report.elapsed - self._over_at.setdefault(name, report.elapsed)
        if (miss := self._miss(report)) and late > (tolerances.time or report.patience):
            return Outcome("missed", f"{late:.3g} s after the end, {miss}")
        has_arrived = self.is_taken and all(one.is_over and not self._miss(one) for one in self.reports.values())
        return Outcome("arrived") if has_arrived else None

    def _stuck(self, report: MoveReport) -> Outcome | None:
        """A vehicle that is blocked waits for ever, so this ends its sender's wait."""
        if not report.remaining:
            return None
        remaining, since = self._nearest.get(report.subsystem, (math.inf, 0.0))
        if abs(report.remaining - remaining) > _NEARER or report.elapsed < 0:
            self._nearest[report.subsystem] = report.remaining, report.elapsed
        elif report.elapsed - since > _STUCK:
            return Outcome("stuck", f"{report.subsystem} has come no nearer to its goal for {_STUCK:g} s")
        return None

    def _miss(self, report: MoveReport) -> str:
        goals = self._tolerances.at_the_goal
        is_stated = all(
            not math.isnan(goals.get((report.subsystem, one), Tolerance()).position) for one in report.wanted
        )
        if is_stated or report.is_settled:
            return self._beyond(report, goals)
        errors = [f"{report.subsystem}/{output} is off by {-report.error(output):.3g}" for output in report.wanted]
        return listing(errors)

    def _beyond(self, report: MoveReport, tolerances: Mapping[tuple[str, str], Tolerance]) -> str:
        for output in report.wanted:
            signal = report.subsystem, output
            errors = report.error(output), self._velocity_errors.get(signal, 0.0)
            for what, error, most in zip(Tolerance._fields, errors, tolerances.get(signal, Tolerance()), strict=True):
                if abs(error) > most:
                    return f"the {what} of {'/'.join(signal)} is off by {-error:.3g}, where {most:g} is allowed"
        return ""

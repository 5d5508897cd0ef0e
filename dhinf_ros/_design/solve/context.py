"""Running one set of LMIs through a solver, and what a failure means."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from decimal import ROUND_CEILING, Context
from typing import Any, Generic, TypeVar

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._controller.record import Attempt
from dhinf_ros._distributed.site import Site, Steps
from dhinf_ros._errors import UNSUPPORTED, BadInput, DhinfError, NoCertificate, SolverFailed, listing
from dhinf_ros._lmi.affine import Inequalities, Program, Values
from dhinf_ros._lmi.plant import LocalPlant
from dhinf_ros._network.validation import unknown
from dhinf_ros._solver.interior_point import message_passing
from dhinf_ros._solver.problem import Accuracy, Batch, Point, Solution, Solver

SOLVERS = ("message_passing", "clarabel", "scs")
_LONG_SECONDS = 5.0
_SHORTER = "fewer `neighbors` would shorten it most, and then a lower `memory` or a stated `margin`"
_PROCESS_MEGABYTES = 130  # of the interpreter and the libraries
_HEAP_BYTES = 30 << 20
# What the interpreter takes beside the solver's own estimate, for a solve and for each subsystem in any other step.
_SOLVE_SECONDS = 0.05
_STEP_SECONDS = 1e-3
Formula = TypeVar("Formula", bound=Inequalities[Any])


@dataclass(frozen=True)
class Progress:
    """One iteration. `gamma` is None until an iterate is feasible, and is not yet certified.

    A `notice` comes once, before a long wait.
    """

    stage: str
    iteration: int
    gamma: float | None
    notice: str = ""


UNCERTIFIED = "the solver failed: none of its solutions passed the certificate. This does not rule one out"


class Infeasible(NoCertificate):
    """The consistency sets exist, but the LMIs have no solution. `blocking` names where."""

    def __init__(self, message: str, blocking: Sequence[str] = ()) -> None:
        super().__init__(message)
        self.blocking = list(blocking)


class OverBudget(Exception):
    """No `DhinfError`, so that the search does not turn to its next candidate."""


class TooLong(Exception):
    """A solve is estimated at more than the context's `time_to_solve`. Every site raises it alike."""


@dataclass
class Budget:
    """The work that is left, in seconds as estimated from sizes. It does not depend on the machine or its load."""

    left: float = math.inf

    def spend(self, seconds: float) -> None:
        """Raises `OverBudget` before work that would take too much."""
        self.left -= seconds
        if self.left < 0:
            raise OverBudget


@dataclass(frozen=True)
class Solve(Generic[Formula]):
    """One set of LMIs, and what the solver made of it."""

    design: Formula
    plants: list[LocalPlant]
    program: Program
    solution: Solution
    solve_for: Callable[[list[Batch]], Steps[Solution]]

    def with_room(self, room: float) -> "Steps[Solve[Formula]]":
        """Solve again, keeping each inequality that share of its diagonal inside its edge."""
        batches = [
            replace(batch, blocks=[block.with_room(x, room) for block in batch.blocks])
            for batch, x in zip(self.program.batches, self.solution.points[-1].x, strict=True)
        ]
        return replace(self, solution=(yield from self.solve_for(batches)))

    def first_within(self, share: float) -> dict[str, Values]:
        """The `values` of the first iterate whose objective is within that share of the last one's."""
        return self.values(next(one for one in self.solution.points if one.objective <= (1 + share) * self.objective))

    @property
    def objective(self) -> float:
        return self.solution.points[-1].objective if self.solution.points else np.inf

    def values(self, point: Point | None = None) -> dict[str, Values]:
        """Each node's variables and given matrices at an iterate, by default the best."""
        values = self.program.values(point or self.solution.points[-1])
        return {plant.name: {**plant.given, **values[plant.name]} for plant in self.plants}

    def candidates(self) -> Iterator[dict[str, Values]]:
        """The `values` of each iterate, the best first. Earlier ones lie further inside."""
        return map(self.values, reversed(self.solution.points))


@dataclass
class SolverContext:
    """A site with a solver, and the record of its iterations and of the designs that were attempted.

    With `on_interrupt`, Ctrl-C ends a search that has any result with its best one, and calls that. A search keeps
    `attempts_left`: how many more follow the present one if it succeeds, and how many may follow if it does not.
    Each solve takes its estimated seconds off `time_to_solve`.
    """

    site: Site
    solver: Solver
    listener: Callable[[Progress], None] | None = None
    budget: Budget = field(default_factory=Budget)
    history: list[Progress] = field(default_factory=list)
    attempts: list[Attempt] = field(default_factory=list)
    on_interrupt: Callable[[], None] | None = None
    attempts_left: tuple[int, int] = (0, 0)
    time_to_solve: float = math.inf

    def __post_init__(self) -> None:
        # Once it has freed a block this large, glibc keeps smaller work arrays and stops mapping each of them anew.
        np.empty(_HEAP_BYTES, dtype=np.uint8)

    def announce(self, stage: str, notice: str = "") -> None:
        """Tell the listener of a step that has no iterations."""
        self.budget.spend(_STEP_SECONDS * len(self.site.hosted))
        if self.listener:
            self.listener(Progress(stage, 0, None, notice))

    def foretold(self, stage: str, seconds: float, size: float = 0) -> str:
        """The stage's name, with its estimated `seconds` and bytes if it is long. The listener then hears of both."""
        if seconds <= _LONG_SECONDS:
            return stage
        memory = f" and {size / 2**20 + _PROCESS_MEGABYTES:.0f} MB" if size else ""
        shown = f"{stage} (about {_duration(seconds)}{memory})"
        likely, most = (_duration(seconds * (1 + attempts)) for attempts in self.attempts_left)
        whole = f"such steps take about {likely} in all if this attempt succeeds, and up to {most} if not; "
        self.announce(shown, whole * any(self.attempts_left) + _SHORTER)
        return shown

    def solve(
        self,
        stage: str,
        design: Formula,
        plants: list[Any],
        accuracy: Accuracy,
        to_gamma: Callable[[float], float],
    ) -> Steps[Solve[Formula]]:
        shown = stage

        def foresee(seconds: float, size: float) -> None:
            nonlocal shown
            self.time_to_solve -= seconds
            if self.time_to_solve < 0:
                raise TooLong(f"a design for the least gamma takes about {_duration(max(seconds, 1))} a solve")
            self.budget.spend(_SOLVE_SECONDS + seconds)
            shown = self.foretold(stage, seconds, size)

        def watch(iteration: int, objective: float, feasible: bool) -> None:
            gamma = to_gamma(objective) if feasible else None
            self.history.append(Progress(stage, iteration, gamma))
            if self.listener:
                self.listener(Progress(shown, iteration, gamma))

        def solve_for(batches: list[Batch]) -> Steps[Solution]:
            return self.solver(self.site, batches, accuracy, watch, foresee)

        program = Program(design, plants)
        return Solve(design, plants, program, (yield from solve_for(program.batches)), solve_for)

    def blamed(self, solution: Solution) -> Steps[list[str]]:
        """The subsystems that carry most of the dual solution, the first of them the most."""
        names = list(self.site.graph)

        def heaviest(*pairs: Array) -> Array:
            rows = np.concatenate(pairs).reshape(-1, 2)
            return rows[np.lexsort((rows[:, 1], -rows[:, 0]))[:5]].ravel()

        own = [(solution.blame[name], index) for index, name in enumerate(names) if name in solution.blame]
        top = (yield from self.site.agree(heaviest(np.ravel(own)), heaviest)).reshape(-1, 2)
        return [names[int(index)] for share, index in top if share > 0.2 * top[0, 0]]

    def refusal(self, solution: Solution, what: str) -> Steps[DhinfError]:
        if solution.status != "infeasible":
            return SolverFailed(f"the solver failed: {solution.detail}. This does not rule a certificate out")
        return _blocked(what, (yield from self.blamed(solution)))

    def refuse_any(self, failed: list[str], what: str) -> Steps[None]:
        """Every site raises `Infeasible` if any of them names subsystems that have `failed`."""
        if blocking := (yield from self.site.union(failed)):
            raise _blocked(what, blocking)


def _blocked(what: str, blocking: list[str]) -> Infeasible:
    where = f"; blocked at {listing(blocking)}" if blocking else ""
    return Infeasible(f"{UNSUPPORTED} {what}{where}", blocking)


def _duration(seconds: float) -> str:
    return f"{seconds:.0f} s" if seconds < 120 else f"{seconds / 60:.0f} minutes"


def solver_named(name: str) -> Solver:
    if name not in SOLVERS:
        raise BadInput(f"solver: {unknown('solver', name, SOLVERS)}")
    if name == "message_passing":
        return message_passing
    from dhinf_ros._solver.central import Central  # cvxpy takes a second to import

    return Central(name)


def rounded_up(value: float) -> float:
    """Six digits, so that what is printed is what is proven."""
    return float(Context(prec=6, rounding=ROUND_CEILING).create_decimal_from_float(value))

"""The one search behind a first design, a change and an analysis. docs/theory.md gives its order."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Generic, TypeVar

from dhinf_ros import _thresholds
from dhinf_ros._controller.record import Attempt, Outcome
from dhinf_ros._design.search.candidates import NO_INTEGRATORS, SHAPED, WITHOUT_INTEGRATORS, Candidate, Candidates
from dhinf_ros._design.solve.context import Infeasible, SolverContext, TooLong
from dhinf_ros._distributed.site import Steps
from dhinf_ros._errors import UNSUPPORTED, DhinfError, NoCertificate, SolverFailed
from dhinf_ros._identification.survey import NO_EFFECT

Result = TypeVar("Result")
_FEW = 20  # subsystems; a smaller network may take as long as this one


class Unstable(Infeasible):
    """A controller has a certificate, but fails on the richer model of the log."""


class Refused(Infeasible):
    """No attempt gave a result. `candidate` is the best one, if it was its LMIs that had no solution."""

    def __init__(self, cause: NoCertificate, attempts: list[Attempt], candidate: Candidate | None = None) -> None:
        super().__init__(str(cause), getattr(cause, "blocking", ()))
        self.attempts = attempts
        self.candidate = candidate


@dataclass(frozen=True)
class Found(Generic[Result]):
    """What a candidate gave. `gain` is that on the richer model, if any, and a `loose` gamma is far above it.

    It `lacks_room` if commands that act a sample earlier or later may upset its loop.
    """

    candidate: Candidate
    result: Result
    gamma: float
    gain: float | None = None
    loose: bool = False
    lacks_room: bool = False

    @property
    def expected_gain(self) -> float:
        """With no richer model, gamma stands in."""
        return self.gain or self.gamma


@dataclass
class Search(Generic[Result]):
    """Tries candidates, and leaves a record of each in the context. Every site takes the same steps.

    Attributes:
        solve: Gives a candidate's result, or raises `Infeasible` or `SolverFailed` on every site.
        narrows: Whether an approximate result may rest on narrowed sets, of which several are then compared.
        margins: Those to try on the winner, the largest first.
        calmed: Gives a result's candidate with a price of some strength on its moves, for a winner that lacks room.
    """

    context: SolverContext
    candidates: Candidates
    solve: Callable[[Candidate], Steps[Found[Result]]]
    narrows: bool = False
    margins: Sequence[float] = ()
    calmed: Callable[[Found[Result], float], Steps[Candidate]] | None = None

    def best(self) -> Steps[Found[Result]]:
        """The winner. Raises `Refused`, or `SolverFailed` if no attempt was decided."""
        self._successes: dict[int, Found[Result]] = {}  # by the place of their record
        try:
            return (yield from self._searched())
        except KeyboardInterrupt:
            if not (self.context.on_interrupt and self._successes):
                raise
            self.context.on_interrupt()
            return self._chosen(min(self._successes.values(), key=lambda one: (one.lacks_room, one.expected_gain)))

    def _searched(self) -> Steps[Found[Result]]:
        """Where shaping finds no gains, the LMIs seldom do. So they get only a little time after it."""
        first, *others = self.candidates.weightings
        if found := (yield from self._under(first)):
            return found
        refusal = self._refusal()
        shaped = [one for _, one in self._failures if one.slowness == 1] if self._unstable_shaped() else []
        if first == SHAPED:
            self.context.time_to_solve = _thresholds.FALLBACK_WORK * max(len(self.context.site.graph), _FEW)
        try:
            for weights in others:
                if found := (yield from self._under(weights)):
                    return found
                refusal = self._refusal()
        except TooLong as error:
            self.context.time_to_solve = math.inf
            if NO_INTEGRATORS in others and (found := (yield from self._without_integrators(shaped))):
                return found
            refusal.args = (f"{refusal}. {str(error).capitalize()}, so not all were tried; `gains: least_gamma` does",)
        finally:
            self.context.time_to_solve = math.inf
        raise refusal

    def _without_integrators(self, shaped: Sequence[Candidate]) -> Steps[Found[Result] | None]:
        """Shaping tries that quickly, where the LMIs had no time to."""
        for candidate in shaped:
            if found := (yield from self._attempt(replace(candidate, weights=SHAPED + WITHOUT_INTEGRATORS))):
                return (yield from self._refined(found))
        return None

    def _under(self, weights: str) -> Steps[Found[Result] | None]:
        self._failures: list[tuple[DhinfError, Candidate]] = []
        self._made: list[Candidate] = []
        found = (yield from self._certified(weights)) or (yield from self._approximate())
        if not (found := found or (yield from self._slower())):
            return None
        return (yield from self._refined(found))

    def _refined(self, found: Found[Result]) -> Steps[Found[Result]]:
        """The winner, with room for late commands and with a margin where those can be had."""
        self.context.time_to_solve = math.inf
        if self.calmed:
            found = yield from with_room(found, self.calmed, self._attempt)
        return self._chosen((yield from self._with_margin(found)))

    def _certified(self, weights: str) -> Steps[Found[Result] | None]:
        """Among the structures that the log does not refute: the first with a tight bound, or else the least gamma."""
        found: list[Found[Result]] = []
        rules = self.candidates.rules
        for count, rule in enumerate(rules, 1):
            self._expect(len(rules) - count)
            if found and rule.enlarges:
                continue
            if (candidate := (yield from self.candidates.of_rule(rule, weights))) is None:
                continue
            if not candidate.fits:
                self.context.attempts.append(candidate.attempt("too few data", "a subsystem has no fit for it"))
                continue
            self._made.append(candidate)
            if candidate.refuted:
                self.context.attempts.append(candidate.attempt("refuted", "the log refutes it"))
                if found:
                    break  # what follows is smaller still
            elif one := (yield from self._attempt(candidate)):
                found.append(one)
                if not one.loose:
                    break
        return min(found, key=lambda one: one.gamma, default=None)

    def _approximate(self) -> Steps[Found[Result] | None]:
        """With no confidence level to keep, the gain on the richer model decides."""
        if not self.candidates.network.allows_approximate:
            return None
        found: list[Found[Result]] = []
        wanted = _thresholds.MOST_APPROXIMATE if self.narrows else 1
        left = sum(len(self._shares(candidate)) for candidate in self._made)
        for candidate in self._made:
            before = len(found)
            for share in self._shares(candidate):
                left -= 1
                self._expect(left)
                one = yield from self._attempt(candidate.narrowed(share))
                is_unstable = self.context.attempts[-1].outcome == "unstable"
                if is_unstable and share < 1 and candidate.is_shaped and candidate.refuted:
                    one = yield from self._attempt(candidate)  # gains that are shaped for the whole set are warier
                if one:
                    found.append(one)
                # A narrower set cures only one that is infeasible or loose.
                if (one and not one.loose) or is_unstable:
                    break
            if len(found) > before:
                wanted -= 1
            # Shaped gains have weights of their own, so that their gains cannot be compared.
            if not wanted or (found and candidate.is_shaped):
                break
        # A loose gamma is not worth a gain that is hardly better.
        return min(found, key=lambda one: one.expected_gain * (_thresholds.AS_GOOD if one.loose else 1), default=None)

    def _slower(self) -> Steps[Found[Result] | None]:
        """Where the models of a log disagree on the fast dynamics, a slower loop may suit them all."""
        network = self.candidates.network
        if network.keys.tuning != "auto" or all(own.response_time for own in network.subsystems.values()):
            return None
        for slowness, candidate in product(_thresholds.SLOWER, self._unstable_shaped()):
            if found := (yield from self._attempt(replace(candidate, slowness=slowness))):
                return found
        return None

    def _unstable_shaped(self) -> list[Candidate]:
        """The first two candidates whose shaped gains were proven, but failed on a richer model."""
        unstable = [one for error, one in self._failures if isinstance(error, Unstable) and one.is_shaped]
        return unstable[:2] if self.narrows else []

    def _expect(self, further: int) -> None:
        """Tell the context that so many further candidates may follow under these weights, and then the margins."""
        self.context.attempts_left = min(len(self.margins), 1), further + len(self.margins)

    def _shares(self, candidate: Candidate) -> Sequence[float]:
        """Those of its sets' radius at which a candidate is tried for an approximate result."""
        if not (self.narrows and candidate.order):
            return [1.0] if candidate.refuted else []  # any other has been tried as it is
        if candidate.refuted and candidate.order > self._made[0].order > 0:
            return []  # its set is larger, and the evidence for it less
        return _thresholds.NARROWED

    def _with_margin(self, plain: Found[Result]) -> Steps[Found[Result]]:
        """The same candidate with the largest margin that costs little, or else as it is."""
        if not self.margins or (yield from self._is_large(plain.candidate)):
            return plain
        for place, margin in enumerate(self.margins):
            self.context.attempts_left = 0, len(self.margins) - place - 1
            one = yield from self._attempt(replace(plain.candidate, margin=margin))
            keeps_room = one and one.lacks_room <= plain.lacks_room
            if one and keeps_room and one.expected_gain <= _thresholds.PRICE_OF_MARGIN * plain.expected_gain:
                return one
        return plain

    def _is_large(self, candidate: Candidate) -> Steps[bool]:
        site = self.context.site
        groups = candidate.tuning.groups if candidate.tuning.gains else {}
        states = {name: own.known_size + own.n for name, own in candidate.structures.items()}
        sizes = [sum(states[member] for member in (name, *site.graph[name])) for name in site.hosted]
        sizes += [states[name] * len(groups[name]) for name in site.hosted if groups]
        return site.anywhere(max(sizes) > _thresholds.LARGEST_FOR_MARGIN)

    def _attempt(self, candidate: Candidate) -> Steps[Found[Result] | None]:
        attempts = self.context.attempts
        if self.candidates.network.estimated:
            self.context.announce(f"designing with a memory of order {candidate.order}")
        try:
            found = yield from self.solve(candidate)
        except (Infeasible, SolverFailed) as error:
            self._failures.append((error, candidate))
            attempts.append(failed_attempt(candidate, error))
            return None
        self._successes[len(attempts)] = found
        attempts.append(candidate.attempt("chosen", gamma=found.gamma, gain=found.gain))
        return found

    def _chosen(self, winner: Found[Result]) -> Found[Result]:
        """Write into the record of each other result why it lost."""
        attempts = self.context.attempts
        for place, found in self._successes.items():
            if found is not winner:
                attempts[place] = attempts[place].passed_over(_why_passed_over(found, winner))
        return winner

    def _refusal(self) -> DhinfError:
        """The failure of the best structure, unless that was undecided and a later one was not."""
        attempts = self.context.attempts
        for error, candidate in self._failures:
            if isinstance(error, Infeasible) and self.candidates.idle:
                return Refused(Infeasible(f"{UNSUPPORTED} {NO_EFFECT}", error.blocking), attempts)
            if isinstance(error, Infeasible):
                return Refused(error, attempts, None if isinstance(error, Unstable) else candidate)
        if self._failures:
            return self._failures[0][0]
        if self._made:
            cause = "the log refutes every structure, and `correlated: widen` accepts no approximate result"
            return Refused(NoCertificate(f"{UNSUPPORTED} {cause}"), attempts)
        return Refused(self.candidates.failure or NoCertificate(f"{UNSUPPORTED} a subsystem has no fit"), attempts)


def with_room(
    plain: Found[Result],
    calmed: Callable[[Found[Result], float], Steps[Candidate]],
    attempt: Callable[[Candidate], Steps[Found[Result] | None]],
) -> Steps[Found[Result]]:
    """The design with about the least price on its moves that leaves room for one sample, or else `plain` as it is.

    The price's strength doubles until there is room, and is then bisected while that may still win much.
    """
    lacking, roomy = plain, None
    low, high = 0.0, math.inf
    failures = 0
    for _ in range(_thresholds.MOST_PRICES if plain.lacks_room else 0):
        strength = (math.sqrt(low * high) if low else high / 2) if roomy else max(2 * low, 1.0)
        one = yield from attempt((yield from calmed(plain, strength)))
        failures += one is None
        if one and not one.lacks_room:
            roomy, high = one, strength
        else:
            lacking, low = one or lacking, strength
        is_near_enough = roomy and roomy.expected_gain < _thresholds.WORTH_A_PRICE * lacking.expected_gain
        if is_near_enough or failures > 1:  # what fails twice does not depend on the price
            break
    return roomy or plain


def failed_attempt(candidate: Candidate, error: DhinfError) -> Attempt:
    """The record of a candidate that ended in this `Infeasible` or `SolverFailed`."""
    outcome: Outcome = "undecided"
    if isinstance(error, Infeasible):
        outcome = "unstable" if isinstance(error, Unstable) else "infeasible"
    return candidate.attempt(outcome, str(error).removeprefix(UNSUPPORTED).strip())


def _why_passed_over(found: Found[Result], winner: Found[Result]) -> str:
    if found.lacks_room > winner.lacks_room:
        return "it has no room for commands that act a sample earlier or later"
    if found.candidate.room > winner.candidate.room:
        return (
            "a price on its moves leaves it no room either"
            if found.lacks_room
            else "a lower price on its moves will do"
        )
    if found.candidate.margin > winner.candidate.margin:
        return f"it raises the gain over {_thresholds.PRICE_OF_MARGIN:g} times"
    if found.candidate.fits is winner.candidate.fits:
        return "a margin costs little"
    if found.loose:
        return f"its gamma is over {_thresholds.LOOSE_BOUND:g} times its gain, and another design does better"
    return "another design does better"

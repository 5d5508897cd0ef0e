"""Judging a scheduled controller on the richer models of its range."""

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

from dhinf_ros._controller.local import Claim, LocalController
from dhinf_ros._design.search.search import Unstable
from dhinf_ros._design.validation.judge import Judge, judge_of
from dhinf_ros._design.validation.timing import has_room
from dhinf_ros._distributed.site import Site, Steps
from dhinf_ros._errors import UNSUPPORTED
from dhinf_ros._identification.scheduling.range_model import KNOTS, VISITS, Stretch
from dhinf_ros._identification.survey import Survey
from dhinf_ros._network.model import Network

_OPPOSITE = "where neighbours are at opposite ends of their ranges"


@dataclass(frozen=True)
class RangeJudge:
    """Of the hosted `parts`. One that has no stretch is taken at the centres of its sets."""

    site: Site
    network: Network
    claim: Claim
    parts: Mapping[str, LocalController]
    stretches: Mapping[str, Stretch]
    surveys: Mapping[str, Survey]

    def judged_claim(self) -> Steps[Claim]:
        """With the largest gain at any knot, and with room if all have it. Every site raises `Unstable`, or none."""
        rooms, gains = [], []
        for knot in range(KNOTS):
            judge = yield from self._stable_at(dict.fromkeys(self.parts, knot), f"at knot {knot + 1}")
            gains.append((yield from judge.gain()))
            parts = {name: part.at_knots[knot] for name, part in self.parts.items()}
            rooms.append((yield from has_room(judge, self.network, parts)))
        # The proof has the members of a group at one place. The log shows where else they go together.
        if (yield from self.site.anywhere(any(len(part.group) > 1 for part in self.parts.values()))):
            for visit in range(VISITS):
                knots = dict.fromkeys(self.parts, KNOTS // 2)
                knots |= {name: one.visits[visit] for name, one in self.stretches.items()}
                yield from self._stable_at(knots, "at places that the log visits together")
            for knots in self._opposite_ends():
                judge = yield from self._stable_at(knots, _OPPOSITE)
                # The log may never have been there, so a loop that is only just stable on its model will not do.
                if (yield from judge.gain()) > max(self.claim.gamma, *gains):
                    raise Unstable(f"{UNSUPPORTED} the scheduled controller passes gamma on a richer model {_OPPOSITE}")
        room = None if None in rooms else all(rooms)
        return replace(self.claim, richer_gain=float(f"{max(gains):.4g}"), has_room=room)

    def _opposite_ends(self) -> Iterator[dict[str, int]]:
        """Knots by subsystem. Any two whose signals belong to different subsystems get both pairs of opposite ends."""
        numbers = self.network.numbers
        axes = {name: part.schedule.axis for name, part in self.parts.items() if part.schedule}
        for bit, side in itertools.product(range((len(numbers) - 1).bit_length()), (0, 1)):
            ends = {name: (numbers[axis.subsystem] >> bit) % 2 == side for name, axis in axes.items() if axis}
            yield dict.fromkeys(self.parts, KNOTS // 2) | {name: (KNOTS - 1) * end for name, end in ends.items()}

    def _stable_at(self, knots: Mapping[str, int], where: str) -> Steps[Judge]:
        parts = {name: part.at_knots[knots[name]] for name, part in self.parts.items()}
        fits = {name: part.stored_fit() for name, part in parts.items() if name not in self.stretches}
        fits |= {name: one.fits[knots[name]] for name, one in self.stretches.items()}
        surveys = {
            name: replace(self.surveys[name], richer=one.richer[knots[name]]) for name, one in self.stretches.items()
        }
        judge = yield from judge_of(self.site, self.network, self.claim, parts, fits, surveys)
        if not (yield from judge.finds_stable()):
            raise Unstable(f"{UNSUPPORTED} the scheduled controller is not stable on a richer model {where}")
        return judge

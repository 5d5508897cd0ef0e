"""What a result says if no design had room for one sample."""

from dataclasses import replace

from dhinf_ros._design.search.search import Refused
from dhinf_ros._design.solve.certifying import Certified
from dhinf_ros._design.solve.context import SolverContext
from dhinf_ros._errors import UNSUPPORTED, NoCertificate
from dhinf_ros._network.model import Network

NO_ROOM = "the loop may be unstable if the commands act one sample earlier or later than in the log"
_UNKNOWN_TIMING = (
    f"{NO_ROOM}, and the nodes did not record this log; if you are sure of its timing, state each subsystem's "
    "`input_delay`"
)


def with_verdict_on_room(context: SolverContext, network: Network, certified: Certified, is_timed: bool) -> Certified:
    """With no room, it is certified only if the log `is_timed` by the nodes' own clock, and else it is approximate.

    Raises `Refused` on every site if the network accepts no approximate result.
    """
    lacks_room = certified.claim.has_room is False
    if lacks_room and not (is_timed or network.allows_approximate):
        attempts = [attempt.passed_over(NO_ROOM) for attempt in context.attempts]
        raise Refused(NoCertificate(f"{UNSUPPORTED} {_UNKNOWN_TIMING}"), attempts)
    parts = {}
    for name, part in certified.parts.items():
        findings = tuple(one for one in part.premise.findings if one != NO_ROOM)  # a kept part may hold it
        premise = replace(part.premise, findings=findings)
        if lacks_room and network.subsystems[name].needs_room:
            premise = (
                replace(premise, findings=(*findings, NO_ROOM)) if is_timed else premise.refuted_by(_UNKNOWN_TIMING)
            )
        parts[name] = replace(part, premise=premise)
    return replace(certified, parts=parts)

"""What a result says if no design had room for one sample."""

from collections.abc import Mapping
from dataclasses import replace

from dhinf_ros._controller.local import Claim, LocalController
from dhinf_ros._design.search.attempt import Designer
from dhinf_ros._design.search.search import Refused
from dhinf_ros._distributed.site import Steps
from dhinf_ros._errors import UNSUPPORTED, NoCertificate

NO_ROOM = "the loop may be unstable if the commands act one sample earlier or later than in the log"
_UNKNOWN_TIMING = (
    f"{NO_ROOM}, and the nodes did not record this log; if you are sure of its timing, state each subsystem's "
    "`input_delay`"
)


def with_verdict_on_room(
    designer: Designer, parts: Mapping[str, LocalController], claim: Claim, is_recorded: bool
) -> Steps[dict[str, LocalController]]:
    """The hosted `parts`. With no room they are approximate, unless the nodes or a simulation recorded the log.

    Raises `Refused` on every site if the network then accepts no approximate result.
    """
    network = designer.network
    scope = designer.scope
    lacks_room = claim.has_room is False
    is_timed = not (yield from designer.context.site.anywhere(designer.surveys and not is_recorded))
    if scope.previous and not scope.relearned:  # with no new log, only a former verdict vouches for the timing
        is_timed = scope.previous.claim.has_room is False
    if lacks_room and not (is_timed or network.allows_approximate):
        attempts = [attempt.passed_over(NO_ROOM) for attempt in designer.context.attempts]
        raise Refused(NoCertificate(f"{UNSUPPORTED} {_UNKNOWN_TIMING}"), attempts)

    def with_verdict(name: str, part: LocalController) -> LocalController:
        findings = tuple(one for one in part.premise.findings if one != NO_ROOM)  # a kept part may hold it
        premise = replace(part.premise, findings=findings)
        if not (lacks_room and network.subsystems[name].needs_room):
            return replace(part, premise=premise)
        if is_timed:
            return replace(part, premise=replace(premise, findings=(*findings, NO_ROOM)))
        return replace(part, premise=premise.refuted_by(_UNKNOWN_TIMING))

    return {name: with_verdict(name, part) for name, part in parts.items()}

"""Whether a node is fit to leave its safe input, and what its operator should be warned of."""

from typing import NamedTuple

from dhinf_ros._errors import listing
from dhinf_ros._protocol.control.sampling import NOT_ARRIVED
from dhinf_ros._protocol.core import NodeCore

_STILL_CLOCK_WARNING = 1.0


class Obstacle(NamedTuple):
    """Why a node cannot start. A fault refuses an enable at once; anything else has merely not come yet."""

    text: str
    is_fault: bool


def lasting_fault(core: NodeCore, now: float) -> str:
    """A fault that no sample would show: of a peer, or of the clock."""
    timeout = core.network.keys.runtime.clock_timeout
    if timeout and now - core.drive.clock_moved_at > timeout:
        return f"/clock has stood still for over {timeout:g} s (runtime.clock_timeout)"
    return core.peers.flaw(now)


def obstacle_to(core: NodeCore, purpose: str, joining: bool = False) -> Obstacle | None:
    """What keeps this node from the phase named `purpose`. Faults come first.

    A node that is `joining` does not wait for its peers, who still run another network file.
    """
    now = core.ports.now()
    signal_flaw = _signal_flaw(core, purpose)
    signal_is_late = signal_flaw.endswith(NOT_ARRIVED)
    faults = [lasting_fault(core, now), "" if signal_is_late else signal_flaw, *core.ports.check_topics().refusals]
    if fault := next(filter(None, faults), ""):
        return Obstacle(fault, is_fault=True)
    awaited = _awaited(core, now, signal_flaw, joining)
    return Obstacle(awaited, is_fault=False) if awaited else None


def health_warnings(core: NodeCore) -> list[str]:
    """What is suspect, but stops nothing."""
    now = core.ports.now()
    topics = core.ports.check_topics()
    found = [*topics.refusals, *topics.warnings, core.twins.named(now)]
    if sample := core.drive.sample:
        fed = core.subsystem.keys.feedforward
        found += [f"{name} {NOT_ARRIVED}, so it is not fed forward" for name in fed if name in sample.flaws]
    if now - core.drive.clock_moved_at > _STILL_CLOCK_WARNING:
        found.append("/clock has stopped, so no sample is taken and the last command stays applied")
    return list(filter(None, found))


def _signal_flaw(core: NodeCore, purpose: str) -> str:
    if (sample := core.drive.sample) is None:
        return ""
    if newer := core.ports.preview():
        sample = core.senses.preview(newer)
    needed = core.subsystem.keys.exogenous if purpose == "collecting" else ()
    absent = [name for name in needed if sample.flaws.get(name) == NOT_ARRIVED]
    late = f"the exogenous signal {absent[0]} {NOT_ARRIVED}" if absent else ""
    return core.senses.flaw(sample, purpose) or late


def _awaited(core: NodeCore, now: float, late_signal: str, joining: bool) -> str:
    if twin := core.twins.named(now):
        return twin
    if not joining and (unheard := core.peers.unheard()):
        return f"waiting for {listing(unheard)}"
    if core.drive.sample is None:
        return "waiting for the first sample"
    if not late_signal and core.twins.still_listening(now):
        return "listening for another node of the same name"
    return late_signal

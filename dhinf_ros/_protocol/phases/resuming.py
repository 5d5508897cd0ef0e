"""What an enable leads to. It resumes the controller that the nodes hold, and starts only a first experiment."""

from dataclasses import replace

from dhinf_ros._distributed.site import Steps
from dhinf_ros._errors import DhinfError, NoCertificate
from dhinf_ros._protocol.core import NodeCore
from dhinf_ros._protocol.design import NodeDesign, unaccepted
from dhinf_ros._protocol.exploring.review import lengths_of
from dhinf_ros._protocol.phases.controlling import AFTER_AN_ALARM
from dhinf_ros._protocol.transport.messages import ACCEPT_APPROXIMATE, CLEAR_ALARM, REDESIGN

_NO_EXPERIMENT = "An enable starts no second experiment: run `dhinf redesign`, or start the nodes with --controller"


def expected_of(core: NodeCore) -> str:
    """What the present order will do, or else an enable, as far as this node alone can tell."""
    design, order = core.design, core.peers.order
    if core.settings.analyze or (order.active and order.kind == REDESIGN) or not (design or core.had_other_design):
        return _experiment_in_words(core)
    if design is None:
        return "it is refused, as the saved controller is of another network file or other options"
    if design.void and core.network.keys.runtime.on_model_change != "warn":
        return "it is refused without --clear-alarm"
    if design.part.premise.refuted and not (design.accepted or core.network.accepts_approximate(core.name)):
        return "it is refused without --accept-approximate"
    return "the controller takes over, and moves the outputs to their set points"


def _experiment_in_words(core: NodeCore) -> str:
    if core.settings.open_ended:
        seconds = " to ".join(f"{one * core.network.sample_time:g}" for one in dict.fromkeys(lengths_of(core.network)))
        return f"an experiment excites the inputs within the bands, for as long as it needs ({seconds} s)"
    samples = core.settings.samples
    return f"an experiment excites the inputs for {samples} samples ({samples * core.network.sample_time:g} s)"


def design_to_resume(core: NodeCore) -> Steps[NodeDesign | None]:
    """The design that all nodes hold, or None if they are to learn one. Every node raises for a refusal."""
    site, design = core.site, core.design
    if core.peers.order.kind == REDESIGN or core.settings.analyze:
        core.intent = _experiment_in_words(core)
        return None
    identity = design.identity if design else -1
    highest, negated_lowest, has_had = yield from site.maximum(
        [identity, -identity, bool(design or core.had_other_design)]
    )
    if not has_had:
        core.intent = _experiment_in_words(core)
        return None
    if design is None or highest != -negated_lowest:
        lacking = yield from site.first_given(None if design else core.name)
        fault = f"{lacking} holds no controller for this network file" if lacking else "the nodes' controllers differ"
        raise DhinfError(f"{fault}. {_NO_EXPERIMENT}")
    if (yield from site.anywhere(core.consent == CLEAR_ALARM)):
        design = replace(design, void="")
    elif core.network.keys.runtime.on_model_change != "warn" and (
        alarm := (yield from site.first_given(design.void or None))
    ):
        raise NoCertificate(f"the controller was set aside, as {alarm}; {AFTER_AN_ALARM}")
    design = yield from with_consent(core, design)
    yield from require_acceptance(core, design)
    core.intent = "no experiment is made: the controller takes over, and moves the outputs to their set points"
    return design


def with_consent(core: NodeCore, design: NodeDesign) -> Steps[NodeDesign]:
    """The design, accepted if the operator has said so at any node."""
    accepted = yield from core.site.anywhere(design.accepted or core.consent == ACCEPT_APPROXIMATE)
    return replace(design, accepted=bool(accepted))


def require_acceptance(core: NodeCore, design: NodeDesign) -> Steps[None]:
    """Every node raises `NoCertificate` for an approximate design that nobody has accepted."""
    if reason := (yield from unaccepted(core.site, core.network, design)):
        held = "The nodes hold it: `dhinf enable --accept-approximate` starts it"
        stated = "To run it, set `accept: approximate`, or `correlated: ignore`"
        raise NoCertificate(f"{reason}. {held if core.settings.on_hardware else stated}")

"""From logs to a controller that is certified and judged. The same steps run offline and on the nodes."""

from dataclasses import replace

from dhinf_ros._controller.local import LocalController
from dhinf_ros._data.transitions import Log
from dhinf_ros._design.search.candidates import Candidates
from dhinf_ros._design.search.selection import Judged, Selection
from dhinf_ros._design.search.tuning import chosen_keys
from dhinf_ros._design.solve.context import SolverContext
from dhinf_ros._design.solve.methods.base import Request
from dhinf_ros._design.solve.synthesis import Certified
from dhinf_ros._distributed.site import Steps
from dhinf_ros._errors import NoCertificate, SolverFailed
from dhinf_ros._identification.survey import surveyed
from dhinf_ros._network.loading import with_keys
from dhinf_ros._network.model import Network

_MARGINS = (0.5, 0.25)
_PRICE_OF_MARGIN = 1.5  # the factor by which a margin that nobody asked for may raise the gain
_MOST_NEIGHBOURHOOD = 30  # states; the second inequality of a margin makes a larger one too slow to try unasked


def learned_design(
    context: SolverContext, network: Network, log: Log, request: Request, point_from_log: bool = True
) -> Steps[Certified]:
    """Choose the memory, tune if asked, solve and judge. `log` need hold only the hosted nodes and their neighbours."""
    surveys = yield from surveyed(context, network, log, point_from_log)

    def best(network: Network) -> Steps[Judged]:
        candidates = Candidates(context.site, network, log, surveys, request.method.hears_inputs, point_from_log)
        return Selection(context, network, request, surveys).best(candidates)

    if network.keys.tuning != "auto":
        judged, tuned = (yield from best(network)), {}
    else:
        tuned = yield from chosen_keys(context.site, network, surveys, integral=True)
        try:
            judged = yield from best(with_keys(network, tuned))
        except (NoCertificate, SolverFailed):
            if all("integral" in own.keys.model_fields_set for own in network.subsystems.values()):
                raise
            # The weights hardly decide whether a design exists, but an integrator that needs a neighbour's input does.
            tuned = yield from chosen_keys(context.site, network, surveys, integral=False)
            judged = yield from best(with_keys(network, tuned))
        if "margin" not in network.keys.model_fields_set and request.method.covers_margin:
            judged = yield from _with_margin(Selection(context, network, request, surveys), judged)
    parts = {
        name: replace(with_exogenous(network, part), tuned=tuned.get(name, {}))
        for name, part in judged.certified.parts.items()
    }
    return replace(judged.certified, parts=parts)


def _with_margin(selection: Selection, plain: Judged) -> Steps[Judged]:
    """The same design with the largest margin that costs little, or else with none."""
    parts = plain.certified.parts.values()
    sizes = [sum(member.known_size + member.n for member in part.structures.values()) for part in parts]
    (largest,) = yield from selection.context.site.maximum([max(sizes)])
    if largest > _MOST_NEIGHBOURHOOD:
        return plain
    for margin in _MARGINS:
        careful = replace(selection, request=replace(selection.request, margin=margin))
        judged = yield from careful.judged(plain.candidate)
        if judged and judged.expected_gain <= _PRICE_OF_MARGIN * plain.expected_gain:
            return judged
    return plain


def with_exogenous(network: Network, part: LocalController) -> LocalController:
    """The part with the names of the exogenous signals, where a feedforward or its monitor needs them."""
    keys = network.subsystems[part.structure.name].keys
    named = keys.feedforward or (keys.exogenous and part.premise.statistical)
    return replace(part, exogenous=tuple(keys.exogenous)) if named else part

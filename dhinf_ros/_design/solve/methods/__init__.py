"""The design methods, each with its order of solves. Its LMIs are in `_lmi`, and its messages in `MESSAGING`."""

from dataclasses import replace

from dhinf_ros._design.solve.methods.base import Alpha, DesignRequest, Method
from dhinf_ros._design.solve.methods.elimination import EliminationMethod
from dhinf_ros._design.solve.methods.one_hop import DynamicMethod, StaticMethod
from dhinf_ros._errors import BadInput
from dhinf_ros._network.model import Network
from dhinf_ros._network.validation import unknown

METHODS: dict[str, Method] = {method.name: method for method in (StaticMethod(), DynamicMethod(), EliminationMethod())}


def request_for(network: Network, method: str | None = None, alpha: Alpha = None) -> DesignRequest:
    """Choose the default method, and refuse one that does not fit the network."""
    structures, keys = network.structures.values(), network.keys
    method = method or ("static" if all(own.measures_state for own in structures) else "dynamic")
    if method not in METHODS:
        raise BadInput(f"method: {unknown('method', method, METHODS)}")
    request = DesignRequest(METHODS[method], keys.link_loss == "any", alpha, keys.margin, keys.objective)
    request.method.check(network, request)
    _check_gains(network, request)
    if network.has_followers and (method != "static" or keys.objective != "hinf"):
        raise BadInput("follows: it needs the static method and the H-infinity objective")
    if keys.objective == "h2" and method != "static":
        raise BadInput("objective: h2 needs the static design; list the sensors as `outputs`, with no sensor_weight")
    for own in structures:
        if own.D.any():
            raise BadInput(f"subsystems.{own.name}.feedthrough: found a non-zero matrix, which only analysis can take")
        if own.reads_neighbors and (request.lossy or any(network.structures[j].sensor_weight for j in own.neighbors)):
            raise BadInput(
                f"subsystems.{own.name}.filters: a filter on a neighbour's state needs that state exactly and in "
                "every sample, so it rules out link_loss and the neighbour's sensor_weight"
            )
    if not any(own.Cz.any() or own.integrators for own in structures):
        raise BadInput("weights: found only zeros, expected something to keep small")
    return request if alpha is None or alpha == "common" else replace(request, alpha=float(alpha))


def shapes_gains(network: Network, request: DesignRequest) -> bool:
    """Whether the gains are shaped by what the loop does, and then proven, or else are those of the least gamma."""
    asked = {own.keys.gains for own in network.subsystems.values()} - {None}
    if asked or network.keys.tuning != "auto":
        return asked == {"shaped"}
    for own in network.subsystems.values():
        keys, structure = own.keys, own.structure
        weighs_inputs = structure.Cz[:, structure.Cz.shape[1] - structure.m :].any()
        if weighs_inputs or keys.filters or keys.integral:
            return False
    return _can_shape(request)


def _can_shape(request: DesignRequest) -> bool:
    return request.method.name == "static" and request.objective == "hinf" and not request.lossy


def _check_gains(network: Network, request: DesignRequest) -> None:
    asked = {own.keys.gains for own in network.subsystems.values()} - {None}
    if len(asked) > 1:
        raise BadInput("gains: found both shaped and least_gamma, expected one for the whole network")
    if asked == {"shaped"} and not _can_shape(request):
        raise BadInput("gains: shaped needs the static method and the H-infinity objective, with no link_loss")
    for name, own in network.subsystems.items() if asked == {"shaped"} and network.keys.tuning != "auto" else ():
        if not own.response_time:
            raise BadInput(f"subsystems.{name}.response_time: shaped gains need one, or else `tuning: auto`")

"""What a node computes with its neighbours between the experiment and arming."""

from collections.abc import Callable
from functools import partial

from dhinf_ros._design.analysis import least_supply, named_rate
from dhinf_ros._design.offline import solve_record
from dhinf_ros._design.solving import Infeasible, Progress, Workshop
from dhinf_ros._design.synthesis import request_for, synthesis
from dhinf_ros._logs.transitions import Log, transitions
from dhinf_ros._network.model import Network
from dhinf_ros._protocol.design import Design
from dhinf_ros._protocol.settings import Settings
from dhinf_ros._solver.interior_point import message_passing
from dhinf_ros._solver.site import Site, Steps
from dhinf_ros._uncertainty.fitting import fit_subsystem


def solve_together(
    site: Site, network: Network, settings: Settings, log: Log, epoch: int, listener: Callable[[Progress], None]
) -> Steps[Design | float]:
    """This node's design from its log, or with `settings.analyze` the bound on the open loop's gain."""
    (name,) = site.hosted
    fit = fit_subsystem(
        network, name, transitions(network, log, name), point_from_log=settings.mode in ("hardware", "playback")
    )
    shop = Workshop(site, message_passing, listener)
    if settings.analyze:
        return (yield from least_supply(shop, network.structures, {name: fit}, partial(named_rate, "hinf"), gain=True))
    request = request_for(network, settings.method, settings.alpha)
    (widened,) = yield from site.maximum(
        [bool(fit.premise.warning) and network.subsystems[name].noise.correlated != "ignore"]
    )
    try:
        certified = yield from synthesis(shop, network.structures, {name: fit}, request)
    except Infeasible as error:
        hint = (
            ". The sets were widened for correlated residuals; `correlated: ignore` drops that, and the confidence "
            "level with it"
        )
        raise Infeasible(f"{error}{hint * bool(widened)}") from None
    solve = solve_record("message_passing", shop, certified) | {"experiment": epoch}
    return Design(certified.claim, certified.parts[name], solve)

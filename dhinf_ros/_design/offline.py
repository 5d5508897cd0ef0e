"""Designing in one process, which hosts every subsystem."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import threadpool_limits

from dhinf_ros._controller.controller import Controller
from dhinf_ros._design.solving import Infeasible, Progress, Workshop, solver_named
from dhinf_ros._design.synthesis import Certified, Request, synthesis
from dhinf_ros._errors import NoCertificate
from dhinf_ros._logs.transitions import Log, transitions
from dhinf_ros._network.graph import offline_tree
from dhinf_ros._network.model import Network
from dhinf_ros._simulation.plant import Plant
from dhinf_ros._solver.site import Site, finish
from dhinf_ros._uncertainty.fitting import Fit, fit_subsystem
from dhinf_ros._uncertainty.sets import ConsistencySet, Premise

Listener = Callable[[Progress], None] | None
Result = TypeVar("Result")


@contextmanager
def workshop(network: Network, solver: str, listener: Listener = None) -> Iterator[Workshop]:
    with threadpool_limits(1):  # BLAS threads only fight over matrices this small
        yield Workshop(Site(network.graph, tree=offline_tree(network.graph)), solver_named(solver), listener)


def fit_network(network: Network, log: Log, *, point_from_log: bool = True) -> dict[str, Fit]:
    """Fit every subsystem, and refuse with the reasons of all that fail."""
    fits, reasons = {}, []
    for name in network.names:
        try:
            data = transitions(network, log, name)
            fits[name] = fit_subsystem(network, name, data, point_from_log=point_from_log)
        except NoCertificate as error:
            reasons.append(str(error))
    if reasons:
        more = [f"and {len(reasons) - 12} more subsystems"] if len(reasons) > 12 else []
        raise NoCertificate("\n  ".join(["the data support no certificate:", *reasons[:12], *more]))
    return fits


def known_fits(network: Network, plant: Plant) -> dict[str, Fit]:
    """Sets that hold the true model alone."""
    fits = {}
    for name, subsystem in network.subsystems.items():
        own = subsystem.structure
        models = ConsistencySet.exactly(plant[name].local_model(network.structures, name))
        point = subsystem.stated_point(own.states + own.inputs)
        fits[name] = Fit(models, np.ones(own.n + own.m), point, Premise("the given model is exact"))
    return fits


def design_from_fits(
    network: Network,
    fits: Mapping[str, Fit],
    request: Request,
    solver: str = "message_passing",
    listener: Listener = None,
) -> Controller:
    with workshop(network, solver, listener) as shop:
        certified = finish(synthesis(shop, network.structures, fits, request))
    return Controller(certified.claim, certified.parts, solve_record(solver, shop, certified))


def design_from_log(
    network: Network, log: Log, request: Request, solver: str = "message_passing", listener: Listener = None
) -> Controller:
    return on_fitted_sets(network, log, lambda fits: design_from_fits(network, fits, request, solver, listener))


def on_fitted_sets(network: Network, log: Log, job: Callable[[dict[str, Fit]], Result]) -> Result:
    """Under `correlated: prefer_widen`, if the widened sets support nothing, turn to the plain ones.

    The result then has a refuted premise: it has no confidence level, and nodes refuse to run such a
    controller unless the network file says `correlated: ignore`.
    """
    fits = fit_network(network, log)
    try:
        return job(fits)
    except Infeasible:
        widened = [name for name, fit in fits.items() if fit.premise.warning]
        relaxed = [name for name in widened if network.subsystems[name].noise.correlated == "prefer_widen"]
        if not relaxed:
            raise
    for name in relaxed:
        fit = fit_subsystem(network, name, transitions(network, log, name), widen=False)
        warning = f"{fit.premise.warning}, as the widened sets support no certificate"
        fits[name] = replace(fit, premise=replace(fit.premise, warning=warning))
    return job(fits)


def sets_as_designed(controller: Controller, network: Network, log: Log) -> dict[str, ConsistencySet]:
    """Rebuild the sets from a log, unwidened where the controller admits to that and the network allows it."""
    fits = fit_network(network, log)
    for name, part in controller._parts.items():
        if (
            part.premise.refuted
            and not fits[name].premise.refuted
            and network.subsystems[name].noise.correlated != "widen"
        ):
            fits[name] = fit_subsystem(network, name, transitions(network, log, name), widen=False)
    return {name: fit.models for name, fit in fits.items()}


def solve_record(solver: str, shop: Workshop, certified: Certified) -> dict[str, Any]:
    return {
        "solver": solver,
        "iterations": len(shop.history),
        "clearance": float(f"{certified.clearance:.3g}"),
        "bottleneck": certified.bottleneck,
        "history": [[step.stage, step.iteration, step.gamma] for step in shop.history],
    }

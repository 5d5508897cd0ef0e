"""Designing in one process, which hosts every subsystem."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from dhinf_ros._controller.controller import Controller
from dhinf_ros._controller.proof.certificate import check_local
from dhinf_ros._controller.proof.checks import verify
from dhinf_ros._data.transitions import Log, transitions
from dhinf_ros._design.search.candidates import narrowed
from dhinf_ros._design.search.learning import learned_design
from dhinf_ros._design.search.selection import judge_on_log
from dhinf_ros._design.solve.context import Progress, SolverContext, solver_named
from dhinf_ros._design.solve.methods.base import Request
from dhinf_ros._design.solve.synthesis import Certified, synthesis
from dhinf_ros._distributed.graph import offline_tree
from dhinf_ros._distributed.site import Site, finish
from dhinf_ros._errors import NoCertificate
from dhinf_ros._identification.sets.consistency import ConsistencySet
from dhinf_ros._identification.sets.fitting import Fit, fit_subsystem
from dhinf_ros._identification.sets.premise import Premise
from dhinf_ros._identification.survey import first_look, for_each, look_deeper
from dhinf_ros._network.model import Network, Structure
from dhinf_ros._network.plant import Plant

Listener = Callable[[Progress], None] | None


@contextmanager
def offline_context(network: Network, solver: str, listener: Listener = None) -> Iterator[SolverContext]:
    with threadpool_limits(1):  # BLAS threads only fight over matrices this small
        yield SolverContext(Site(network.graph, tree=offline_tree(network.graph)), solver_named(solver), listener)


def fit_network(network: Network, log: Log, *, point_from_log: bool = True) -> dict[str, Fit]:
    """Fit every subsystem with no memory, and refuse with the reasons of all that fail."""
    return for_each(
        network,
        network.names,
        lambda name: fit_subsystem(network, name, transitions(network, log, name), point_from_log=point_from_log),
    )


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
    structures: Mapping[str, Structure] | None = None,
) -> Controller:
    """For these very sets, with no judgement on a richer model."""
    with offline_context(network, solver) as context:
        certified = finish(synthesis(context, structures or network.structures, fits, request))
    return Controller(certified.claim, certified.parts, solve_record(solver, context, certified))


def design_from_log(
    network: Network,
    log: Log,
    request: Request,
    solver: str = "message_passing",
    listener: Listener = None,
    point_from_log: bool = True,
) -> Controller:
    with offline_context(network, solver, listener) as context:
        certified = finish(learned_design(context, network, log, request, point_from_log))
    return Controller(certified.claim, certified.parts, solve_record(solver, context, certified))


def design_as_stated(network: Network, log: Log, request: Request, point_from_log: bool) -> Controller:
    """With no memory and no judgement. This only reproduces an old run, and must never be saved or armed."""
    return design_from_fits(network, fit_network(network, log, point_from_log=point_from_log), request)


def verify_on_log(controller: Controller, network: Network, log: Log) -> None:
    """Check the certificate for sets that are rebuilt from the log, and judge the loop on its richer model again.

    A set is unwidened or narrowed only where the controller admits to that, and the network allows it.
    """
    parts, structures = controller._parts, controller._structures

    def rebuilt(name: str) -> Fit:
        premise, data = parts[name].premise, transitions(network, log, name, structures)
        admitted = premise.refuted and network.subsystems[name].noise.correlated != "widen"
        fit = fit_subsystem(network, name, data)
        if admitted and fit.coloured is not None and not _holds(controller, name, fit):
            fit = fit_subsystem(network, name, data, widen=False)
        return narrowed(fit, premise.narrowed) if admitted and premise.narrowed < 1 else fit

    fits = for_each(network, network.names, rebuilt)
    verify(controller._claim, parts, {name: fit.models for name, fit in fits.items()})
    if network.estimated:
        with offline_context(network, "message_passing") as context:
            surveys = first_look(network, log, network.names, point_from_log=True)
            finish(look_deeper(context.site, network, surveys))
            judge = finish(judge_on_log(context.site, network, controller._claim, parts, fits, surveys))
            if not finish(judge.finds_stable()):
                raise NoCertificate("the loop is not stable on a richer model of the log; design it again")


def _holds(controller: Controller, name: str, fit: Fit) -> bool:
    try:
        return check_local(replace(controller._parts[name], models=fit.models), controller._claim) > 1
    except NoCertificate:
        return False


def solve_record(solver: str, context: SolverContext, certified: Certified) -> dict[str, Any]:
    return {
        "solver": solver,
        "iterations": len(context.history),
        "clearance": float(f"{certified.clearance:.3g}"),
        "bottleneck": certified.bottleneck,
        "history": [[step.stage, step.iteration, step.gamma] for step in context.history],
    }

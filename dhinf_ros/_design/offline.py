"""Designing in one process, which hosts every subsystem."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager

import numpy as np
from threadpoolctl import threadpool_limits

from dhinf_ros._controller.local import NetworkController
from dhinf_ros._data.transitions import Log
from dhinf_ros._design.change.scope import ChangeScope
from dhinf_ros._design.learning import learned_design, solve_record
from dhinf_ros._design.solve.context import Budget, Progress, SolverContext, solver_named
from dhinf_ros._design.solve.methods.base import DesignRequest
from dhinf_ros._design.solve.synthesis import synthesis
from dhinf_ros._distributed.graph import offline_tree
from dhinf_ros._distributed.site import Site, finish
from dhinf_ros._identification.sets.consistency import ConsistencySet
from dhinf_ros._identification.sets.fitting import Fit
from dhinf_ros._identification.sets.premise import Premise
from dhinf_ros._network.model import Network, Structure
from dhinf_ros._network.plant import Plant

_SURVEY_SECONDS = 0.3  # for each signal, to screen a log and to look for its memory
Listener = Callable[[Progress], None] | None


@contextmanager
def offline_context(
    network: Network, solver: str, listener: Listener = None, budget: Budget | None = None
) -> Iterator[SolverContext]:
    """A context whose site hosts the whole network."""
    with threadpool_limits(1):  # BLAS threads only fight over matrices this small
        yield SolverContext(
            Site(network.graph, tree=offline_tree(network.graph)), solver_named(solver), listener, budget or Budget()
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
    request: DesignRequest,
    solver: str = "message_passing",
    structures: Mapping[str, Structure] | None = None,
    budget: Budget | None = None,
) -> NetworkController:
    """For these very sets, with no judgement on a richer model."""
    with offline_context(network, solver, budget=budget) as context:
        certified = finish(synthesis(context, structures or network.structures, fits, request))
    return NetworkController(certified.claim, certified.parts, solve_record(context, certified))


def design_from_log(
    network: Network,
    log: Log,
    request: DesignRequest,
    solver: str = "message_passing",
    listener: Listener = None,
    point_from_log: bool = True,
    budget: Budget | None = None,
    on_interrupt: Callable[[], None] | None = None,
) -> NetworkController:
    """A first design. It raises `OverBudget` if it would take more work than `budget` has left."""
    with offline_context(network, solver, listener, budget) as context:
        context.on_interrupt = on_interrupt
        context.budget.spend(_SURVEY_SECONDS * len(network.signals) * network.estimated)
        return finish(learned_design(context, network, log, request, ChangeScope.everything(network), point_from_log))

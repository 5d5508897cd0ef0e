"""The public functions."""

import os
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

from dhinf_ros import _thresholds
from dhinf_ros._api.controller import Controller, load_controller
from dhinf_ros._data.transitions import Log, transitions
from dhinf_ros._design.analysis.dissipativity import Rate, given_rate, learned_analysis, named_rate
from dhinf_ros._design.analysis.lumping import LUMPED
from dhinf_ros._design.analysis.lumping import lumped as lump
from dhinf_ros._design.change.offline import OfflineChange
from dhinf_ros._design.offline import design_from_fits, design_from_log, known_fits, offline_context
from dhinf_ros._design.solve.methods import request_for
from dhinf_ros._design.solve.methods.base import Alpha
from dhinf_ros._distributed.site import Site, finish
from dhinf_ros._errors import UNSUPPORTED, BadInput, NoCertificate
from dhinf_ros._identification.screening.record import Maps
from dhinf_ros._identification.screening.screen import screened
from dhinf_ros._identification.sets.consistency import ConsistencySet
from dhinf_ros._identification.sets.fitting import fit_subsystem
from dhinf_ros._logs.reading import LogLike, read_log
from dhinf_ros._network.loading import NetworkLike, load_network
from dhinf_ros._network.model import Structure
from dhinf_ros._network.plant import PlantLike, load_plant
from dhinf_ros._network.validation import unknown
from dhinf_ros._simulation.simulator import simulated_log


@dataclass(frozen=True)
class Analysis:
    """What is proven of the open loop from u to y, for every model that fits the log.

    Attributes:
        gamma: A bound on the H-infinity norm, if that was asked for.
        index: A lower bound on the passivity index, if that was asked for. For a given (Q, S, R) this and `gamma`
            are None, and the result itself says that the supply rate holds.
        guarantee: "deterministic", or "statistical" if any subsystem's noise was estimated.
        premise_refuted: Whether the log speaks against the model, so that the result has no confidence level.
        warnings: What each subsystem's log says against its model.

    Example:
        >>> dh.analyze(network, log).guarantee
        'deterministic'
    """

    gamma: float | None
    index: float | None
    guarantee: str
    premise_refuted: bool
    warnings: list[str]


def synthesize(
    network: NetworkLike,
    log: LogLike | None,
    *,
    method: str | None = None,
    solver: str = "message_passing",
    alpha: Alpha = None,
    previous: Controller | str | os.PathLike[str] | None = None,
    relearn: Collection[str] = (),
    growth: float = _thresholds.GROWTH,
) -> Controller:
    """Design a controller whose gain from (w, v) to z is below gamma for every model that fits the log.

    Args:
        network: A network file, a mapping with the same keys, or a `Network`.
        log: Anything that `read_log` takes. With `previous` it need hold only the neighbourhoods that changed,
            and may be None if only weights did.
        method: "static", "dynamic" or "elimination". The default is static if every state is measured with no
            sensor weight, else dynamic.
        solver: "message_passing", "clarabel" or "scs".
        alpha: For elimination: the paper's multiplier, "common" to search one for all nodes, or None for one each.
        previous: The controller of the network before it changed, or its file. Only the subsystems around the
            change get a new Theta, and the result's `kept` names the others.
        relearn: With `previous`, the subsystems whose plant has changed though the network file does not show it.
        growth: With `previous`, the share by which gamma may grow before more subsystems solve again.

    Raises:
        NoCertificate: The data support none.
        SolverFailed: That stays undecided.
        BadInput: An argument is wrong.

    Example:
        >>> controller = dh.synthesize(network, log)
        >>> dh.synthesize(network, None, previous=controller).gamma == controller.gamma
        True
    """
    network = load_network(network)
    request = request_for(network, method, alpha)
    if previous is not None:
        before = previous if isinstance(previous, Controller) else load_controller(previous)
        names = [relearn] if isinstance(relearn, str) else relearn
        change = OfflineChange(network, before._record, request, names, growth)
        return Controller(change.designed(change.read(log), solver))
    if log is None or relearn or growth != _thresholds.GROWTH:
        raise BadInput("previous: found None, but relearn, growth and a log of None need the controller before")
    return Controller(design_from_log(network, read_log(network, log), request, solver))


def synthesize_from_model(
    network: NetworkLike,
    plant: PlantLike,
    *,
    method: str | None = None,
    solver: str = "message_passing",
    alpha: Alpha = None,
) -> Controller:
    """The same design for a known plant: the benchmark for a data-based gamma.

    Args:
        network: A network file, a mapping with the same keys, or a `Network`.
        plant: A plant file, a mapping with the same keys, or a `StateSpace` from all u to all logged states.
            It must have no unlogged states.
        method: As for `synthesize`, and so are `solver` and `alpha`.

    Example:
        >>> dh.synthesize_from_model(network, plant).gamma < dh.synthesize(network, log).gamma
        True
    """
    network = load_network(network)
    if network.keys.tuning == "auto":
        raise BadInput("tuning: auto needs a log; for a known plant, state the weights")
    fits = known_fits(network, load_plant(plant, network.structures))
    return Controller(design_from_fits(network, fits, request_for(network, method, alpha), solver))


def analyze(
    network: NetworkLike, log: LogLike, *, supply: Any = "hinf", lumped: bool = False, solver: str = "message_passing"
) -> Analysis:
    """Prove stability and dissipativity, V(x+) - V(x) < u'Qu + 2 u'Sy + y'Ry, from data.

    Args:
        network: A network file, a mapping with the same keys, or a `Network`.
        log: Anything that `read_log` takes.
        supply: "hinf" for the least gamma with the rate gamma^2 u'u - y'y, "input_passivity" for the largest nu in
            u'y - nu u'u, or "output_passivity" for the largest rho in u'y - rho y'y. It may also be a tuple (Q, S, R)
            of shapes (m, m), (m, p) and (p, p) for m inputs and p outputs, or a mapping from subsystems to tuples.
        lumped: Ignore the graph, and take the network as one subsystem. A tuple is then for all its u and y.
        solver: As for `synthesize`.

    Raises:
        NoCertificate: Some model that fits the log is unstable, or cannot be proven to meet the supply rate.

    Example:
        >>> true_gain = np.linalg.norm(plant.dcgain(), 2)
        >>> bool(true_gain < dh.analyze(network, log).gamma)
        True
    """
    network = load_network(network)
    log = read_log(network, log)
    if lumped:
        network, log = lump(network, log)
    named = isinstance(supply, str)
    gain = named and supply == "hinf"

    def given(own: Structure) -> Rate:
        return given_rate(supply.get(own.name) if isinstance(supply, Mapping) else supply, own)

    with offline_context(network, solver) as context:
        rate_of = partial(named_rate, supply) if named else given
        found, verdict = finish(learned_analysis(context, network, log, rate_of, gain))
    if not named and found > 0:
        raise NoCertificate(f"{UNSUPPORTED} the supply rate falls short by {found:.3g} (|u|^2 + |y|^2)")
    return Analysis(found if gain else None, -found if named and not gain else None, *verdict)


def consistency_set(network: NetworkLike, log: LogLike, subsystem: str | None = None) -> ConsistencySet:
    """The models with no memory that fit the log: every M with x+ = M p + w, for a w that the noise model allows.

    Args:
        network: A network file, a mapping with the same keys, or a `Network`.
        log: Anything that `read_log` takes.
        subsystem: A name, for its M = [A_i, A_ij ..., B_i]. With None, M is the whole network's [A B].

    Example:
        >>> dh.consistency_set(network, log).contains(np.hstack([plant.A, plant.B]))
        True
    """
    network = load_network(network)
    log = read_log(network, log)
    if subsystem is None:
        (network, log), subsystem = lump(network, log), LUMPED
    if subsystem not in network.subsystems:
        raise BadInput(unknown("subsystem", subsystem, network.names))
    as_logged: Maps = {subsystem: {}}
    log = finish(screened(Site({subsystem: ()}), network, log, [subsystem], as_logged))[subsystem].log
    return fit_subsystem(network, subsystem, transitions(network, log, subsystem)).models


def simulate(network: NetworkLike, plant: PlantLike, *, samples: int | None = None, seed: int = 0) -> Log:
    """Log the experiment that the nodes would run on this plant.

    Args:
        network: A network file, a mapping with the same keys, or a `Network`.
        plant: A plant file, a mapping with the same keys, or a `StateSpace` from all u to all logged states.
        samples: The number of transitions. The log has one sample more. By default there are 200, or under
            `excitation: auto` as many as the experiment needs.
        seed: It fixes the excitation and the noise.

    Example:
        >>> dh.simulate(network, plant, samples=50).values.shape
        (4, 51)
    """
    network = load_network(network)
    if seed < 0 or (samples is not None and not 0 < samples * len(network.signals) <= 10**9):
        raise BadInput(
            f"found samples {samples} and seed {seed}, expected 1 sample to 1e9 values, and a seed of 0 or more"
        )
    return simulated_log(network, load_plant(plant, network.structures), samples, seed)

"""Whether a stored controller is about a given network file: its structures, and all that its sets rest on.

A set `is_current` if the file would give it again, and has no shortfall if it at least covers what the file says.
"""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from dhinf_ros._arrays import symmetric
from dhinf_ros._controller.file.writing import structure_document
from dhinf_ros._controller.local import LocalController, NetworkController
from dhinf_ros._errors import NoCertificate, listing
from dhinf_ros._identification.sets.fitting import load_allowance, stated_level
from dhinf_ros._identification.sets.premise import Basis, stated_basis
from dhinf_ros._network.loading import with_keys
from dhinf_ros._network.model import Network

_NUMBERS = ("bound", "sensor_error", "confidence")
_SAME_LEVEL = 1e-3  # a stored level also holds 1e-10 of the signals' sizes, which may be far above the noise


_STRUCTURE_WORDS = {
    "sample_time": "sample time",
    "states": "states",
    "inputs": "inputs",
    "neighbors": "neighbours or their order",
    "C": "measured outputs",
    "D": "feedthrough",
    "Cz": "weights",
    "sensor_weight": "sensor weight",
    "integrators": "integral action",
    "input_delay": "input delay",
    "weightings": "filters or rate weights",
    "leader": "leader",
    "uncoupled": "coupled neighbours",
}


def check_belongs(controller: NetworkController, network: Network, rebuilt: Collection[str] = ()) -> None:
    """Refuse a controller that was designed for other signals, weights, edges, sample time or noise.

    The caller fits the sets of the `rebuilt` subsystems anew, so their stored ones need not cover this network's noise.
    """
    claim, parts = controller.claim, controller.parts
    if set(parts) != set(network.names):
        raise NoCertificate(
            f"the controller is for the subsystems {listing(parts)}, the network has {listing(network.names)}"
        )
    if network.keys.tuning == "auto":
        network = with_keys(network, {name: part.tuned for name, part in parts.items()})
    if claim.objective != network.keys.objective or claim.margin < network.keys.margin:
        raise NoCertificate(
            "the controller was designed for another objective, or a smaller margin, than this network's"
        )
    for name, subsystem in network.subsystems.items():
        part = parts[name]
        stated = network.structures[name]
        ours, theirs = (
            {"sample_time": own.sample_time, "neighbors": own.neighbors, "D": own.D.tolist(), **structure_document(own)}
            for own in (part.structure, stated)
        )
        for key, words in _STRUCTURE_WORDS.items():
            if ours.get(key) != theirs.get(key):
                raise NoCertificate(f"the controller does not belong to this network: {name} differs in its {words}")
        if subsystem.order not in (None, part.structure.memory.bank.order):
            raise NoCertificate(f"the controller does not belong to this network: {name} differs in its memory")
        if not set(subsystem.keys.feedforward) <= set(part.exogenous):
            raise NoCertificate(f"the controller was not designed to feed the exogenous signals of {name} forward")
        point = part.operating_point
        for signal, value in subsystem.keys.operating_point.items():
            if point[signal] != value:
                raise NoCertificate(
                    f"the controller does not belong to this network: it was designed around {name}/{signal} = "
                    f"{point[signal]:g}, not {value:g}"
                )
    for name, part in parts.items():
        if name not in rebuilt:
            check_covers(part, network)
    if network.keys.link_loss == "any" and claim.gamma_lossy is None:
        raise NoCertificate("the network asks for link_loss: any, but the controller has no gamma_lossy")


def check_covers(part: LocalController, network: Network) -> None:
    """Refuse a part whose set does not hold every model that this network file allows."""
    if assumed := _shortfall(network, part):
        raise NoCertificate(
            f"the controller does not belong to this network: {part.structure.name} was designed for {assumed}; "
            "design it again"
        )


def check_may_run(controller: NetworkController, network: Network) -> None:
    """Refuse a controller that is not of this network, or is approximate where the network does not accept that."""
    check_belongs(controller, network)
    for name, part in controller.parts.items():
        if part.premise.refuted and not network.accepts_approximate(name):
            raise NoCertificate(
                f"{approximate_because(part)}; to run it, set `accept: approximate`, or `correlated: ignore`"
            )


def approximate_because(part: LocalController) -> str:
    """For a part whose premise is refuted."""
    cause = f"{part.structure.name}: {part.premise.warning}"
    return f"the controller is approximate, so gamma has no confidence level ({cause})"


def _shortfall(network: Network, part: LocalController) -> str:
    """What the file allows that the part's set does not cover, if anything. The structures must be the file's."""
    stored = part.premise.basis
    if stored is None:
        return ""  # a given model rests on no log
    stated = _comparable(network, part, stored)
    if stated.model != stored.model and (stated.model, stored.model) != ("per_sample", "energy"):
        return f"the noise model {stored.model}, not {stated.model}"
    for key in _NUMBERS:
        claimed = not (key == "confidence" and part.premise.refuted)
        if claimed and getattr(stated, key) > getattr(stored, key):
            return f"a {key} of {getattr(stored, key):.12g}, not {getattr(stated, key):.12g}"
    if any(network.subsystems[part.structure.name].periods.values()) and not part.premise.refuted:
        return "sensors that give every sample"
    if stated.wheelbase != stored.wheelbase:
        return f"a wheelbase of {stored.wheelbase}, not {stated.wheelbase}"
    if stated.neighbors_error > stored.neighbors_error:
        return "smaller sensor errors of its neighbours"
    if stated.shape != stored.shape or not _within(stated.Rw, stored.Rw, part.structure.n):
        return "another Qw or Sw, or a smaller Rw"
    if stored.recovered and not _level_fits(network, part):
        return "another noise bound, or smaller sensor errors"
    if stored.origin is not None and stated.origin is None:
        return "no offset"
    if stored.origin is not None and not _same_origin(stated, stored):
        return "other operating points of its own or its neighbours"
    if len(stated.exogenous) > len(stored.exogenous) or not set(stated.exogenous) <= set(stored.exogenous):
        return "other exogenous signals"
    return ""


def is_current(network: Network, part: LocalController) -> bool:
    """Whether the set is known to rest on just what the file says. The structures must be the file's."""
    stored = part.premise.basis
    if stored is None:
        return True
    if stored.recovered and (stored.model == "quadratic" or "" in stored.exogenous):
        return False
    stated = _comparable(network, part, stored)
    keys = ("model", *_NUMBERS, "neighbors_error", "Rw", "exogenous")
    same = all(getattr(stated, key) == getattr(stored, key) for key in keys)
    return same and _same_origin(stated, stored) and not _shortfall(network, part)


def with_expected_loads(network: Network, part: LocalController) -> LocalController:
    """The part with a monitor that allows for the loads that this file expects. No proof rests on those."""
    if (test := part.noise_test) is None:
        return part
    allowance = load_allowance(network, part.regressor, test.models, test.level)
    return replace(part, noise_test=replace(test, allowance=allowance))


def _comparable(network: Network, part: LocalController, stored: Basis) -> Basis:
    """The file's basis, less what a `recovered` one cannot be held against."""
    stated = stated_basis(network, part.regressor)
    if not stored.recovered:
        return stated
    keys: dict[str, object] = {key: float(f"{getattr(stated, key):g}") for key in _NUMBERS}
    if "" in stored.exogenous:
        keys["exogenous"] = [""] * len(stated.exogenous)
    return stated.model_copy(update=keys | {"neighbors_error": 0.0, "Rw": None, "shape": ""})


def _level_fits(network: Network, part: LocalController) -> bool:
    """The monitor's level is the one exact trace of a hard bound in a file of format 1 or 2."""
    test = part.noise_test
    if test is None or part.premise.statistical:
        return test is not None
    stated = stated_level(network, part.regressor, test.models, test.count)
    stored = test.level.diagonal().min()
    # A quadratic bound of a smaller size may have another shape, so it must have the same.
    least = stored * (1 - _SAME_LEVEL) if test.model == "quadratic" else 0.0
    return bool(least <= stated <= stored)


def _within(inner: list[list[float]] | None, outer: list[list[float]] | None, n: int) -> bool:
    """Whether outer - inner is positive semidefinite. A single number stands for that multiple of I."""
    if inner is None or outer is None:
        return inner == outer
    first, second = (Rw[0][0] * np.eye(n) if np.size(Rw) == 1 else np.array(Rw) for Rw in (inner, outer))
    same_shape = first.shape == second.shape == (n, n)
    return same_shape and bool(np.linalg.eigvalsh(symmetric(second - first))[0] >= 0)


def _same_origin(stated: Basis, stored: Basis) -> bool:
    """Up to the rounding in a memory's states at rest, which may differ between processors."""
    if stated.origin is None or stored.origin is None:
        return stated.origin == stored.origin
    return len(stated.origin) == len(stored.origin) and np.allclose(stated.origin, stored.origin, rtol=1e-12, atol=0)

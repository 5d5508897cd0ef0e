"""Whether any certificate of many random networks is false, and how often the solver fails."""

import os
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import dhinf_ros as dh
from benchmarks.drawn_networks import METHODS, Drawn, Model, drawn
from benchmarks.independent_loop import Faults, closed_loop
from dhinf_ros._network.regressor import Regressor

NETWORKS = 10_000
FIRST_SEED = 500_000  # no fault was found or mended on these seeds; after one is, move on to others
_BOUNDARY_MODELS = 2
_OUTCOMES = ("deterministic", "statistical", "approximate", "refused", "solver failed")


@dataclass(frozen=True)
class Verdict:
    """`outcome` is the kind of certificate, or why there is none.

    The other two are the greatest share of a bound that a loop reaches, on the true plant and on the set's boundary.
    """

    outcome: str
    on_truth: float = 0.0
    on_boundary: float = 0.0

    @property
    def false(self) -> bool:
        """Whether a proof is wrong. A statistical set may miss the true plant, but the bound must hold on the set."""
        return not (self.on_boundary <= 1 and (self.on_truth <= 1 or self.outcome != "deterministic"))


def verdict(seed: int) -> Verdict:
    """Design for the network of this seed, and measure its loops."""
    case = drawn(seed)
    try:
        controller = dh.synthesize(case.network, case.log, method=case.method)
    except dh.NoCertificate:
        return Verdict("refused")
    except dh.SolverFailed:
        return Verdict("solver failed")
    return judged(case, controller, np.random.default_rng(seed))


def judged(case: Drawn, controller: dh.Controller, rng: np.random.Generator) -> Verdict:
    """The verdict on a controller for this network."""
    on_boundary = [_share_of_bounds(case, controller, model, rng) for model in _boundary_models(controller, rng)]
    outcome = "approximate" if controller.premise_refuted else controller.guarantee
    return Verdict(outcome, _share_of_bounds(case, controller, case.model, rng), float(np.max([0, *on_boundary])))


def _share_of_bounds(case: Drawn, controller: dh.Controller, model: Model, rng: np.random.Generator) -> float:
    """With no fault, with a random pattern of lost links, and with actuator errors of the full margin."""
    parts = controller._record.parts
    trials = [(controller.gamma, Faults())]
    if controller.gamma_lossy:
        lost = {name: list(part.thetas)[rng.integers(len(part.thetas))] for name, part in parts.items()}
        trials.append((controller.gamma_lossy, Faults(lost=lost)))
    if controller.gamma_margin:
        errors = {}
        for name, part in parts.items():
            error = case.network["margin"] * rng.choice([-1, 1], part.structure.m)
            late = rng.random(part.structure.m) < 0.3
            errors[name] = error * ~late, error * late
        trials.append((controller.gamma_margin, Faults(errors=errors)))
    objective = case.network.get("objective", "hinf")
    shares = [closed_loop(case.network, model, parts, faults).norm(objective) / bound for bound, faults in trials]
    return float(np.max(shares))


def _boundary_models(controller: dh.Controller, rng: np.random.Generator) -> Iterator[Model]:
    """None if the design learned a memory or a dead time, as a `Model` has only plain lags."""
    structures = controller._record.structures
    if controller.guarantee == "statistical" and any(own.memory for own in structures.values()):
        return
    for _ in range(_BOUNDARY_MODELS):
        model: Model = {}
        for name in structures:
            M, regressor = controller.consistency_set(name).sample(rng, boundary=True), Regressor(structures, name)
            terms = model[name] = {(owner, "u", 0): M[:, span] for owner, span in regressor.u.items()}
            for member in regressor.members:
                terms[member.name, "x", 0] = M[:, regressor.x[member.name]]
                lagged = M[:, regressor.memory[member.name]].reshape(len(M), member.n + member.m, -1)
                for lag in range(lagged.shape[-1]):
                    terms[member.name, "x", lag + 1] = lagged[:, : member.n, lag]
                    terms[member.name, "u", lag + 1] = lagged[:, member.n :, lag]
        yield model


def table(verdicts: dict[int, Verdict]) -> Iterator[str]:
    """The counts for each method, from the verdicts by seed."""
    yield f"| method | networks | {' | '.join(_OUTCOMES)} | false | statistical, true plant over gamma |"
    for index, method in enumerate(METHODS):
        own = [found for seed, found in verdicts.items() if seed % len(METHODS) == index]
        counts = Counter(found.outcome for found in own)
        missed = sum(found.outcome == "statistical" and not found.on_truth <= 1 for found in own)
        cells = [len(own), *(counts[outcome] for outcome in _OUTCOMES), sum(found.false for found in own), missed]
        yield f"| {method} | " + " | ".join(f"{cell:,}" for cell in cells) + " |"
    shares = [max(found.on_truth, found.on_boundary) for found in verdicts.values() if found.outcome == "deterministic"]
    yield f"share of a deterministic bound that is reached: median {np.median(shares):.3f}, greatest {max(shares):.6f}"
    yield f"seeds of false certificates: {[seed for seed, found in verdicts.items() if found.false]}"
    yield f"seeds of solver failures: {[seed for seed, found in verdicts.items() if found.outcome == 'solver failed']}"


def soundness(folder: Path) -> Iterator[str]:
    """The environment variable NETWORKS sets a smaller number of networks."""
    seeds = range(FIRST_SEED, FIRST_SEED + int(os.environ.get("NETWORKS", NETWORKS)))
    with ProcessPoolExecutor() as pool:
        return table(dict(zip(seeds, pool.map(verdict, seeds, chunksize=20), strict=True)))


JOBS = [soundness]

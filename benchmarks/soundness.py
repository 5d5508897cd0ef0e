"""Whether any certificate of many random networks is false, and how often the solver fails."""

import os
from collections import Counter
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.stats import binom

import dhinf_ros as dh
from benchmarks.drawn_networks import METHODS, Drawn, Model, drawn
from benchmarks.drawn_unlogged import drawn_unlogged
from benchmarks.independent_loop import Faults, closed_loop
from dhinf_ros._network.regressor import Regressor

NETWORKS = 1000
FIRST_SEED = 1_000_000  # no fault was found or mended on these seeds; after one is, move on to others
RISK = 0.01
"""One minus the default `confidence`, which all the draws keep."""
UNLOGGED = "unlogged states"
_FALSE_ALARM = 0.01  # the chance that a product which takes exactly the stated risk fails this benchmark
_BOUNDARY_MODELS = 2
_OUTCOMES = ("deterministic", "statistical", "approximate", "refused", "solver failed")


@dataclass(frozen=True)
class Verdict:
    """What became of one draw.

    Attributes:
        seed: That of the draw.
        family: `UNLOGGED`, or the method for a plant whose states are all logged.
        outcome: The kind of certificate, or why there is none.
        on_truth: The greatest share of a bound that a loop reaches on the true plant; infinite if one is unstable.
        on_boundary: The same on the boundary of the sets.
        has_memory: Whether any subsystem's model has filters.
    """

    seed: int
    family: str
    outcome: str
    on_truth: float = 0.0
    on_boundary: float = 0.0
    has_memory: bool = False

    @property
    def disproved(self) -> bool:
        """Whether a bound fails where it was proven, which no risk excuses."""
        return not self.on_boundary <= 1 or (self.outcome == "deterministic" and not self.on_truth <= 1)

    @property
    def false(self) -> bool:
        """Whether it is disproved, or a statistical bound fails on the true plant."""
        return self.disproved or (self.outcome == "statistical" and not self.on_truth <= 1)


def case_of(seed: int) -> Drawn:
    """Two seeds in five have unlogged states. The others still pair each method with each noise model."""
    return drawn_unlogged(seed) if seed % 5 < 2 else drawn(seed)


def verdict(case: Drawn) -> Verdict:
    """Design for this network, and measure its loops."""
    try:
        controller = dh.synthesize(case.network, case.log, method=case.method)
    except dh.NoCertificate:
        return Verdict(case.seed, _family(case), "refused")
    except dh.SolverFailed:
        return Verdict(case.seed, _family(case), "solver failed")
    return judged(case, controller)


def judged(case: Drawn, controller: dh.Controller) -> Verdict:
    """The verdict on a controller for this network."""
    rng = np.random.default_rng(case.seed)
    on_boundary = [
        _share_of_bounds(case, controller, *boundary_model(controller, rng), rng) for _ in range(_BOUNDARY_MODELS)
    ]
    return Verdict(
        case.seed,
        _family(case),
        outcome="approximate" if controller.premise_refuted else controller.guarantee,
        on_truth=_share_of_bounds(case, controller, case.model, case.hidden, rng),
        on_boundary=float(np.max(on_boundary)),
        has_memory=any(own.memory.bank.order for own in controller._record.structures.values()),
    )


def _family(case: Drawn) -> str:
    return UNLOGGED if case.hidden else case.method


def _share_of_bounds(
    case: Drawn, controller: dh.Controller, model: Model, hidden: Model, rng: np.random.Generator
) -> float:
    """With no fault, with a random pattern of lost links, and with actuator errors of the full margin."""
    parts = controller._record.parts
    trials = [(controller.gamma, Faults())]
    if controller.gamma_lossy:
        lost = {name: list(part.thetas)[rng.integers(len(part.thetas))] for name, part in parts.items()}
        trials.append((controller.gamma_lossy, Faults(lost=lost)))
    if controller.gamma_margin:
        margin = case.network.get("margin", controller._record.claim.margin)
        errors = {}
        for name, part in parts.items():
            error = margin * rng.choice([-1, 1], part.structure.m)
            late = rng.random(part.structure.m) < 0.3
            errors[name] = error * ~late, error * late
        trials.append((controller.gamma_margin, Faults(errors=errors)))
    objective = case.network.get("objective", "hinf")
    shares = [
        closed_loop(case.network, model, parts, faults, hidden).norm(objective) / bound for bound, faults in trials
    ]
    return float(np.max(shares))


def boundary_model(controller: dh.Controller, rng: np.random.Generator) -> tuple[Model, Model]:
    """A random plant on the boundary of every set: the model of its logged states, and that of its memories."""
    structures = controller._record.structures
    model: Model = {}
    hidden: Model = {}
    for name, own in structures.items():
        M = controller.consistency_set(name).sample(rng, boundary=True)
        regressor = Regressor(structures, name)
        model[name] = {
            (owner, "u", structures[owner].memory.dead_time): M[:, span] for owner, span in regressor.u.items()
        }
        for member in regressor.members:
            model[name][member.name, "x", 0] = M[:, regressor.x[member.name]]
            if member.memory.bank.order:
                model[name][member.name, "h", 0] = M[:, regressor.memory[member.name]]
        if own.memory.bank.order:
            each_signal = np.eye(own.n + own.m)
            drive = np.kron(each_signal, own.memory.bank.B[:, None])
            hidden[name] = {
                (name, "h", 0): np.kron(each_signal, own.memory.bank.A),
                (name, "x", 0): drive[:, : own.n],
                (name, "u", own.memory.dead_time): drive[:, own.n :],
            }
    return model, hidden


def breaches(verdicts: Sequence[Verdict]) -> Iterator[str]:
    """Each disproved bound, and each family with more false statistical ones than the stated risk explains."""
    yield from (f"the bound of seed {found.seed} is disproved" for found in verdicts if found.disproved)
    for family in (UNLOGGED, *METHODS):
        false = [found.false for found in verdicts if (found.family, found.outcome) == (family, "statistical")]
        if binom.sf(sum(false) - 1, len(false), RISK) < _FALSE_ALARM:
            yield f"{family}: {sum(false)} of {len(false)} statistical bounds are false, at a risk of {RISK:.0%}"


def table(verdicts: Sequence[Verdict]) -> Iterator[str]:
    """The counts for each family, how sharp the test is, and each draw that went wrong."""
    yield f"| family | networks | {' | '.join(_OUTCOMES)} | with memory | disproved | false | false and unstable |"
    for family in (UNLOGGED, *METHODS):
        own = [found for found in verdicts if found.family == family]
        counts = Counter(found.outcome for found in own)
        cells = [
            len(own),
            *(counts[outcome] for outcome in _OUTCOMES),
            sum(found.has_memory for found in own),
            sum(found.disproved for found in own),
            sum(found.false for found in own),
            sum(found.false and np.inf in (found.on_truth, found.on_boundary) for found in own),
        ]
        yield f"| {family} | " + " | ".join(f"{cell:,}" for cell in cells) + " |"
    groups = {
        "deterministic": [found for found in verdicts if found.outcome == "deterministic"],
        UNLOGGED: [found for found in verdicts if (found.family, found.outcome) == (UNLOGGED, "statistical")],
    }
    for label, own in groups.items():
        for place in ("on_truth", "on_boundary"):
            if shares := [getattr(found, place) for found in own]:
                yield f"{label}, share of the bound {place}: median {np.median(shares):.3f}, greatest {max(shares):.6f}"
    for found in verdicts:
        if found.outcome == "solver failed" or found.false or not found.on_truth <= 1:
            yield str(found)


def _verdict_of(seed: int) -> Verdict:
    return verdict(case_of(seed))


def soundness(folder: Path) -> Iterator[str]:
    """The environment variables NETWORKS and FIRST_SEED choose the draws. Raises `AssertionError` on any breach."""
    first = int(os.environ.get("FIRST_SEED", FIRST_SEED))
    seeds = range(first, first + int(os.environ.get("NETWORKS", NETWORKS)))
    with ProcessPoolExecutor(len(os.sched_getaffinity(0))) as pool:
        verdicts = list(pool.map(_verdict_of, seeds, chunksize=20))
    yield from table(verdicts)
    found = list(breaches(verdicts))
    assert not found, found


JOBS = [soundness]

"""Reading a controller file of any released format.

Formats 1 and 2 have no basis. They hold the noise model's numbers in a few fixed sentences, and the rest shows in the
monitor's test. What neither holds stays unknown, and `proof.belonging` takes that into account.
"""

import json
import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from dhinf_ros._arrays import Array, spectral_radius
from dhinf_ros._controller.file.entries import (
    ClaimEntry,
    FileEntry,
    MemoryEntry,
    NoiseTestEntry,
    PartEntry,
    ScheduleEntry,
    SetEntry,
    StructureEntry,
    WeightingEntry,
)
from dhinf_ros._controller.file.writing import FORMAT, digest_of
from dhinf_ros._controller.local import Claim, LocalController, NetworkController, Proof
from dhinf_ros._controller.proof.checks import verify_controller
from dhinf_ros._controller.record import SolveRecord
from dhinf_ros._controller.schedule import Knot, RangeProof, Schedule
from dhinf_ros._errors import BadInput, NoCertificate, within
from dhinf_ros._files import read_text
from dhinf_ros._identification.sets.consistency import ConsistencySet
from dhinf_ros._identification.sets.noise_test import NoiseTest
from dhinf_ros._identification.sets.premise import Basis, Premise
from dhinf_ros._network.memory import MAX_ORDER, NO_MEMORY, Bank, Memory
from dhinf_ros._network.model import Leader, Structure
from dhinf_ros._network.performance import Weighting
from dhinf_ros._network.regressor import Regressor
from dhinf_ros._network.schedule import Axis
from dhinf_ros._network.validation import matrix, validated

_MAX_BYTES = 1 << 30
_NUMBER = r"(\d[\d.]*(?:e[+-]\d+)?)"
_BOUND = re.compile(rf".+ is at most {_NUMBER}(?:, and the sensor error at most {_NUMBER})?")
_CONFIDENCE = re.compile(rf".+ with about {_NUMBER}% confidence")
_UNRECORDED = "the logged noise meets the quadratic bound of its design, of which this older file holds only the size"


def read_controller(path: Path) -> tuple[NetworkController, str]:
    """The verified controller in a file, and the file's digest. Raises `BadInput` or `NoCertificate`."""
    try:
        document = json.loads(read_text(path, _MAX_BYTES))
    except (json.JSONDecodeError, RecursionError) as error:
        raise BadInput(f"{path}: not a controller file: not valid JSON ({error})") from None
    try:
        controller, unedited = read_document(document)
        verify_controller(controller)
        if not unedited:
            raise NoCertificate("the file was edited after it was certified")
    except BadInput as error:
        raise BadInput(f"{path}: {error}") from None
    except NoCertificate as error:
        raise NoCertificate(f"{path}: the certificate does not verify: {error}") from None
    return controller, document["digest"]


def read_document(document: Any) -> tuple[NetworkController, bool]:
    """With whether the digest is that of the keys as they were read, before any default."""
    if not isinstance(document, dict) or "format" not in document:
        raise BadInput("not a controller file: it has no key 'format'")
    if not isinstance(document["format"], int | float) or document["format"] not in range(1, FORMAT + 1):
        raise BadInput(f"format: found {document['format']!r:.40}, but this release reads formats 1 to {FORMAT}")
    entry = validated(FileEntry, document)
    claim, structures, parts = claim_from(entry), {}, {}
    for name, part in entry.subsystems.items():
        with within(f"subsystems.{name}: "):
            structures[name] = structure_from(part, name, neighbors_in(part, name), entry.sample_time)
    for name, part in entry.subsystems.items():
        share = former_share(document.get("solve"), name, len(structures))
        try:
            with within(f"subsystems.{name}: "):
                parts[name] = part_from(part, name, claim, structures, share)
        except KeyError as error:
            raise BadInput(f"subsystems.{name}: the key {error} is missing") from None
    controller = NetworkController(claim, parts, SolveRecord.from_document(document.get("solve")))
    same_verdict = (entry.guarantee, entry.premise_refuted) == controller.verdict[:2]
    return controller, same_verdict and document.get("digest") == digest_of(entry.model_dump(exclude_unset=True))


def claim_from(entry: ClaimEntry) -> Claim:
    return Claim(**{key: getattr(entry, key) for key in ClaimEntry.model_fields})


def neighbors_in(entry: PartEntry, name: str) -> tuple[str, ...]:
    neighbors = tuple(other for other, _ in entry.receives)
    if neighbors != tuple(other for other, _ in entry.sends) or len({name, *neighbors}) <= len(neighbors):
        raise BadInput("sends, receives: expected the same distinct neighbours in both")
    return neighbors


def structure_from(entry: StructureEntry, name: str, neighbors: tuple[str, ...], sample_time: float) -> Structure:
    C = matrix(entry.C, "C", None, len(entry.states))
    Cz = matrix(entry.Cz, "Cz", None, len(entry.Cz[0]) if entry.Cz else 1)
    if any(row >= len(C) for row, _ in entry.integrators):
        raise BadInput(f"integrators: expected rows of C, which has {len(C)}")
    rows = [weighting.row for weighting in entry.weightings]
    if len(set(rows)) < len(rows) or max(rows, default=0) >= len(Cz):
        raise BadInput(f"weightings: expected distinct rows of Cz, which has {len(Cz)}")
    leader = Leader(entry.leader.name, entry.leader.outputs, tuple(entry.leader.pairs)) if entry.leader else None
    if leader and (
        leader.name not in neighbors
        or any(one >= len(entry.integrators) or row >= leader.outputs for one, row in leader.pairs)
    ):
        raise BadInput("leader: expected a neighbour, and pairs of an integrator and one of that neighbour's outputs")
    if not set(entry.uncoupled) <= set(neighbors) - set(entry.memory.coupled if entry.memory else ()):
        raise BadInput("uncoupled: expected neighbours whose inputs do not act on it")
    if len(entry.move_weights) not in (0, len(entry.inputs)):
        raise BadInput(f"move_weights: expected one for each of the {len(entry.inputs)} inputs")
    memory = _memory_from(entry.memory, neighbors) if entry.memory else NO_MEMORY
    return Structure(
        name=name,
        states=tuple(entry.states),
        inputs=tuple(entry.inputs),
        neighbors=neighbors,
        C=C,
        D=np.zeros((len(C), len(entry.inputs))),
        Cz=Cz,
        sensor_weight=entry.sensor_weight,
        integrators=tuple(entry.integrators),
        input_delay=entry.input_delay,
        sample_time=sample_time,
        weightings=tuple(_weighting_from(weighting, len(entry.inputs)) for weighting in entry.weightings),
        memory=replace(memory, move_weights=tuple(entry.move_weights)),
        leader=leader,
        uncoupled=tuple(entry.uncoupled),
    )


def _weighting_from(entry: WeightingEntry, inputs: int) -> Weighting:
    A = _square(entry.A, "weightings.A", len(entry.B))
    from_outputs = {name: np.array(row) for name, row in entry.from_outputs.items()}
    from_inputs = _vector(entry.from_inputs, "weightings.from_inputs", inputs)
    C = _vector(entry.C, "weightings.C", len(A))
    return Weighting(entry.row, A, np.array(entry.B), C, entry.D, from_outputs, from_inputs)


def _memory_from(entry: MemoryEntry, neighbors: tuple[str, ...]) -> Memory:
    bank = Bank(_square(entry.A, "memory.A", len(entry.B)), np.array(entry.B))
    if bank.order > MAX_ORDER or spectral_radius(bank.A) >= 1:
        raise BadInput(f"memory.A: expected a stable filter of order {MAX_ORDER} at most")
    if entry.coupled != [other for other in neighbors if other in entry.coupled]:
        raise BadInput(f"memory.coupled: found {entry.coupled!r:.80}, expected neighbours, in their order")
    return Memory(bank, entry.dead_time, tuple(entry.coupled))


def part_from(
    entry: PartEntry, name: str, claim: Claim, structures: Mapping[str, Structure], share: float
) -> LocalController:
    """`share` is the set's part of the risk, for an entry that is too old to have a basis."""
    own, order = structures[name], entry.order
    members = {member: structures[member] for member in (name, *own.neighbors)}
    matrix(own.Cz, "Cz", None, sum(member.n for member in members.values()) + own.m)
    if own.leader and own.leader.outputs != len(members[own.leader.name].C):
        raise BadInput(f"leader: expected the number of outputs that {own.leader.name} has")
    for weighting in own.weightings:
        for member, row in weighting.from_outputs.items():
            _vector(row.tolist(), "weightings.from_outputs", len(members[member].C))
    sends, receives = [size for _, size in entry.sends], [size for _, size in entry.receives]
    shape = order + sum(sends) + own.m, order + sum(receives) + len(own.C)
    thetas: dict[tuple[str, ...], Array] = {(): matrix(entry.theta, "theta", *shape)}
    for fallback in entry.fallbacks:
        missing = tuple(fallback.missing)
        if missing in thetas or missing != tuple(other for other in own.neighbors if other in missing):
            raise BadInput(f"fallbacks: found {missing!r:.80}, expected a new choice of neighbours, in their order")
        thetas[missing] = matrix(fallback.theta, "fallbacks.theta", *shape)
    sizes = {
        other: claim.edge_size(own, members[other], sent, received)
        for other, sent, received in zip(own.neighbors, sends, receives, strict=True)
        if other not in entry.group
    }
    proofs = {
        bound: Proof(
            _square(proof.storage, "storage", len(proof.storage) if entry.group else order + own.n),
            {other: _square(proof.scales[other], f"scales.{other}", size) for other, size in sizes.items()},
            list(proof.multipliers),
        )
        for bound, proof in entry.proofs.items()
    }
    models = _set_from(entry.models, own.n, Regressor(members, name).size)
    for effect in entry.effects or ():
        matrix(effect.steps, "effects.steps", None, own.n)
    premise = entry.premise
    part = LocalController(
        structures=members,
        order=order,
        sends=sends,
        receives=receives,
        thetas=thetas,
        point=np.array([entry.operating_point[signal] for signal in own.states + own.inputs]),
        models=models,
        proofs=proofs,
        premise=Premise(**{key: value for key, value in premise if key != "statistical"}),
        noise_test=_noise_test_from(entry.noise_test, models, own.n + own.m) if entry.noise_test else None,
        exogenous=tuple(entry.exogenous),
        tuned=entry.tuned,
        group=entry.group,
        outlook=entry.outlook,
        caution=entry.caution,
        effects=entry.effects,
    )
    if entry.schedule:
        with within("schedule: "):
            part = replace(part, schedule=_schedule_from(entry.schedule, part))
    return part if premise.basis else replace(part, premise=recovered_premise(part, share))


def _schedule_from(entry: ScheduleEntry, part: LocalController) -> Schedule:
    n, test, axis = part.structure.n, part.noise_test, entry.axis
    if test is None or entry.place > len(entry.knots) - 1 or (axis and len(axis.knots) != len(entry.knots)):
        raise BadInput("expected a noise test, and a place and an axis that suit its knots")
    if axis and (axis.subsystem not in part.structures or not _is_known(axis, part)):
        raise BadInput(f"axis: found {axis.subsystem}/{axis.signal}, expected a signal that the subsystem knows")
    knots = []
    for knot in entry.knots:
        models = _set_from(knot.models, n, part.regressor.size)
        further = matrix(knot.further, "further", n, len(test.origin) + 1 - len(models.H))
        origin = _vector(knot.origin, "origin", len(test.origin))
        own = test.for_center(models, np.hstack([models.center, further]), origin, _square(knot.level, "level", n))
        theta = matrix(knot.theta, "theta", *part.theta.shape)
        knots.append(Knot(theta, models, own, knot.response_time, knot.samples, knot.caution))
    storages = np.array([_square(one, "storages", len(entry.storages[0])) for one in entry.storages])
    multipliers = _vector(entry.multipliers, "multipliers", len(entry.places))
    proof = RangeProof(np.array(entry.places), storages, multipliers, entry.growth, entry.rate)
    return Schedule(axis, tuple(knots), entry.place, entry.summing, proof)


def _is_known(axis: Axis, part: LocalController) -> bool:
    owner = part.structures[axis.subsystem]
    return axis.signal in owner.states + (owner.inputs + part.exogenous if owner is part.structure else ())


def _noise_test_from(entry: NoiseTestEntry, models: ConsistencySet, signals: int) -> NoiseTest:
    n = len(models.R)
    full = _set_from(entry.models, n, len(entry.models.H)) if entry.models else models
    repeats = None if entry.longest_repeat is None else np.array(entry.longest_repeat)
    level = _square(entry.level, "noise_test.level", n)
    extent = matrix(entry.extent, "noise_test.extent", signals, 2) if entry.extent else None
    return NoiseTest(entry.model, full, np.array(entry.origin), level, entry.count, repeats, entry.allowance, extent)


def _set_from(entry: SetEntry, n: int, q: int) -> ConsistencySet:
    return ConsistencySet(matrix(entry.center, "center", n, q), _square(entry.R, "R", n), _square(entry.H, "H", q))


def _square(given: Any, key: str, size: int) -> Array:
    return matrix(given, key, size, size)


def _vector(given: list[float], key: str, size: int) -> Array:
    return matrix(given, key, 1, size)[0]


def recovered_premise(part: LocalController, share: float) -> Premise:
    """The part's premise with a basis. `share` is its set's part of the network's risk."""
    premise, test = part.premise, part.noise_test
    if test is None:
        return premise
    size = part.regressor.size
    count = (len(test.origin) - size) // (1 + part.structure.memory.bank.order)
    keys: dict[str, Any] = {"model": test.model, "exogenous": part.exogenous or [""] * count, "recovered": True}
    has_offset = len(test.models.H) > len(test.origin)
    if not has_offset:
        keys["origin"] = test.origin[:size].tolist()
    if found := _BOUND.fullmatch(premise.assumption):
        keys["bound"], keys["sensor_error"] = found.groups("0")
    if found := _CONFIDENCE.fullmatch(premise.assumption):
        keys["confidence"] = float(f"{float(found[1]) / 100:g}")
        keys["risk"] = (1 - keys["confidence"]) * share
    assumption = _UNRECORDED if test.model == "quadratic" else premise.assumption
    return replace(premise, assumption=assumption, basis=validated(Basis, keys, "premise"))


def former_share(solve: Any, name: str, subsystems: int) -> float:
    """A set's part of the risk. It is an equal one, unless the `solve` key holds the record of a change."""
    try:
        share = solve["change"]["risks"][name]
    except (KeyError, TypeError):
        share = None
    return share if isinstance(share, float) and 0 < share <= 1 else 1 / subsystems

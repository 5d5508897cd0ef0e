"""controller.json, format 1. docs/controller_file.md describes it."""

import hashlib
import json
import math
import os
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._controller.certificate import signal_size
from dhinf_ros._controller.controller import Controller, verify
from dhinf_ros._controller.local import METHODS, Claim, LocalController, Proof
from dhinf_ros._errors import BadInput, NoCertificate
from dhinf_ros._files import read_text, write_text
from dhinf_ros._network.model import Structure
from dhinf_ros._network.validation import matrix
from dhinf_ros._uncertainty.noise_test import NoiseTest
from dhinf_ros._uncertainty.sets import ConsistencySet, Premise

FORMAT = 1
MAX_BYTES = 1 << 30
Document = dict[str, Any]


def load_controller(path: str | os.PathLike[str]) -> Controller:
    """Read a controller file and verify it. Raises `BadInput` or `NoCertificate`."""
    try:
        document = json.loads(read_text(Path(path), MAX_BYTES))
    except (json.JSONDecodeError, RecursionError) as error:
        raise BadInput(f"{path}: not a controller file: not valid JSON ({error})") from None
    try:
        controller = controller_from(document)
        verify(controller)
        stated = [document.get(key) for key in ("digest", "guarantee", "premise_refuted")]
        if stated != [controller_document(controller)["digest"], controller.guarantee, controller.premise_refuted]:
            raise NoCertificate("the file was edited after it was certified")
    except BadInput as error:
        raise BadInput(f"{path}: {error}") from None
    except NoCertificate as error:
        raise NoCertificate(f"{path}: the certificate does not verify: {error}") from None
    return controller


def write_controller(controller: Controller, path: Path) -> None:
    """One line for each top-level key and each subsystem. The caller has checked the certificate."""
    document = controller_document(controller)
    subsystems = [f"  {json.dumps(name)}: {json.dumps(part)}" for name, part in document.pop("subsystems").items()]
    head = "".join(f" {json.dumps(key)}: {json.dumps(value)},\n" for key, value in document.items())
    write_text(path, "{\n" + head + ' "subsystems": {\n' + ",\n".join(subsystems) + "\n }\n}\n")


def controller_document(controller: Controller) -> Document:
    certified = {
        "format": FORMAT,
        **claim_document(controller._claim),
        "guarantee": controller.guarantee,
        "premise_refuted": controller.premise_refuted,
        "sample_time": controller.sample_time,
        "subsystems": {name: part_document(part) for name, part in controller._parts.items()},
    }
    # The digest tells a harmless edit from no edit. It is no signature: the inequality is the proof.
    digest = hashlib.sha256(json.dumps(certified, sort_keys=True).encode()).hexdigest()
    return certified | {"digest": digest, "solve": controller._solve}


def claim_document(claim: Claim) -> Document:
    return claim.bounds | {"method": claim.method, "exchanges": claim.exchanges}


def part_document(part: LocalController) -> Document:
    own, test = part.structure, part.noise_test
    return {
        "order": part.order,
        "sends": list(zip(own.neighbors, part.sends, strict=True)),
        "receives": list(zip(own.neighbors, part.receives, strict=True)),
        "theta": part.theta.tolist(),
        "fallbacks": [
            {"missing": missing, "theta": theta.tolist()} for missing, theta in part.thetas.items() if missing
        ],
        "operating_point": dict(zip(own.states + own.inputs, part.point.tolist(), strict=True)),
        "states": own.states,
        "inputs": own.inputs,
        "C": own.C.tolist(),
        "Cz": own.Cz.tolist(),
        "sensor_weight": own.sensor_weight,
        "integrators": own.integrators,
        "input_delay": own.input_delay,
        "models": _set_document(part.models),
        "premise": asdict(part.premise),
        "proofs": {
            bound: {
                "storage": proof.storage.tolist(),
                "scales": {other: scale.tolist() for other, scale in proof.scales.items()},
                "multipliers": proof.multipliers,
            }
            for bound, proof in part.proofs.items()
        },
        "noise_test": test
        and {
            "model": test.model,
            "models": _set_document(test.models) if len(test.models.H) > len(part.models.H) else None,
            "origin": test.origin.tolist(),
            "level": test.level.tolist(),
            "count": test.count,
        },
    }


def _set_document(models: ConsistencySet) -> Document:
    return {"center": models.center.tolist(), "R": models.R.tolist(), "H": models.H.tolist()}


def controller_from(document: Any) -> Controller:
    """Read without verifying."""
    if not isinstance(document, dict) or "format" not in document:
        raise BadInput("not a controller file: it has no key 'format'")
    if document["format"] != FORMAT:
        raise BadInput(f"format: found {document['format']!r:.40}, but this release reads format {FORMAT}")
    where = "top level"
    try:
        claim, entries, structures, parts = claim_from(document), document["subsystems"], {}, {}
        for name in entries:
            where = f"subsystems.{name}"
            structures[name] = _structure_from(name, entries, _number(document["sample_time"]))
        for name, entry in entries.items():
            where = f"subsystems.{name}"
            parts[name] = part_from(entry, name, claim, structures)
        if not parts:
            raise BadInput("found no subsystem")
    except KeyError as error:
        raise BadInput(f"{where}: the key {error} is missing") from None
    except (TypeError, ValueError, AttributeError, OverflowError) as error:
        raise BadInput(f"{where}: {error}") from None
    solve = document.get("solve")
    return Controller(claim, parts, solve if isinstance(solve, dict) else {})


def claim_from(document: Document) -> Claim:
    if document["method"] not in METHODS:
        raise BadInput(f"method: found {document['method']!r:.40}, expected one of {', '.join(METHODS)}")
    lossy = _number(document["gamma_lossy"]) if "gamma_lossy" in document else None
    return Claim(document["method"], _number(document["gamma"]), lossy, _whole(document["exchanges"]))


def _structure_from(name: str, entries: Document, sample_time: float) -> Structure:
    entry = entries[name]
    states, inputs = tuple(map(str, entry["states"])), tuple(map(str, entry["inputs"]))
    neighbors = tuple(other for other, _ in entry["receives"])
    if neighbors != tuple(other for other, _ in entry["sends"]) or len({name, *neighbors}) <= len(neighbors):
        raise BadInput("sends, receives: expected the same distinct neighbours in both")
    C = matrix(entry["C"], "C", None, len(states))
    width = sum(len(entries[other]["states"]) for other in (name, *neighbors)) + len(inputs)
    return Structure(
        name=name,
        states=states,
        inputs=inputs,
        neighbors=neighbors,
        C=C,
        D=np.zeros((len(C), len(inputs))),
        Cz=matrix(entry["Cz"], "Cz", None, width),
        sensor_weight=_number(entry["sensor_weight"]),
        integrators=tuple((_whole(row, len(C) - 1), _number(weight)) for row, weight in entry["integrators"]),
        input_delay=_whole(entry["input_delay"], 1),
        sample_time=sample_time,
    )


def part_from(entry: Document, name: str, claim: Claim, structures: Mapping[str, Structure]) -> LocalController:
    own, order = structures[name], _whole(entry["order"])
    sends, receives = ([_whole(size) for _, size in entry[key]] for key in ("sends", "receives"))
    shape = order + sum(sends) + own.m, order + sum(receives) + len(own.C)
    thetas: dict[tuple[str, ...], Array] = {(): matrix(entry["theta"], "theta", *shape)}
    for fallback in entry["fallbacks"]:
        missing = tuple(fallback["missing"])
        if missing in thetas or missing != tuple(other for other in own.neighbors if other in missing):
            raise BadInput(f"fallbacks: found {missing!r:.80}, expected a new choice of neighbours, in their order")
        thetas[missing] = matrix(fallback["theta"], "fallbacks.theta", *shape)
    sizes = {
        other: signal_size(own, sent, claim) + signal_size(structures[other], received, claim)
        for other, sent, received in zip(own.neighbors, sends, receives, strict=True)
    }
    proofs = {
        bound: Proof(
            _square(proof["storage"], "storage", order + own.n),
            {other: _square(proof["scales"][other], f"scales.{other}", size) for other, size in sizes.items()},
            [_number(multiplier) for multiplier in proof["multipliers"]],
        )
        for bound, proof in entry["proofs"].items()
    }
    models, test = _set_from(entry["models"], own.n, own.Cz.shape[1]), entry["noise_test"]
    if test is not None:
        full = _set_from(test["models"], own.n, len(test["models"]["H"])) if test["models"] else models
        origin = matrix(test["origin"], "noise_test.origin", 1, len(test["origin"]))[0]
        level = _square(test["level"], "noise_test.level", own.n)
        test = NoiseTest(str(test["model"]), full, origin, level, _whole(test["count"], 10**12))
    point = np.array([_number(entry["operating_point"][signal]) for signal in own.states + own.inputs])
    return LocalController(
        own, order, sends, receives, thetas, point, models, proofs, Premise(**entry["premise"]), test
    )


def _set_from(entry: Document, n: int, q: int) -> ConsistencySet:
    return ConsistencySet(
        matrix(entry["center"], "center", n, q), _square(entry["R"], "R", n), _square(entry["H"], "H", q)
    )


def _square(given: Any, key: str, size: int) -> Array:
    return matrix(given, key, size, size)


def _number(given: Any) -> float:
    if isinstance(given, bool) or not isinstance(given, int | float) or not math.isfinite(given):
        raise BadInput(f"found {given!r:.40}, expected a finite number")
    return float(given)


def _whole(given: Any, most: int = 100_000) -> int:
    if not 0 <= _number(given) <= most or given != int(given):
        raise BadInput(f"found {given!r:.40}, expected a whole number from 0 to {most}")
    return int(given)

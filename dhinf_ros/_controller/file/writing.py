"""A controller as the content of its file. docs/controller_file.md describes the keys."""

import hashlib
import json
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any

import numpy as np

from dhinf_ros._controller.local import Claim, LocalController, NetworkController
from dhinf_ros._controller.schedule import Schedule
from dhinf_ros._files import write_text
from dhinf_ros._identification.sets.consistency import ConsistencySet
from dhinf_ros._identification.sets.noise_test import NoiseTest
from dhinf_ros._identification.sets.premise import Premise
from dhinf_ros._network.model import Structure

Document = dict[str, Any]

FORMAT = 4


def write_controller(controller: NetworkController, path: Path) -> None:
    """A failure leaves an existing file whole. The caller sees to it that the certificate holds."""
    write_text(path, _file_text(file_document(controller)))


def file_document(controller: NetworkController) -> Document:
    """All that a controller file holds."""
    verdict = controller.verdict
    certified = {
        "format": FORMAT,
        **claim_document(controller.claim),
        "guarantee": verdict.guarantee,
        "premise_refuted": verdict.premise_refuted,
        "sample_time": controller.sample_time,
        "subsystems": {name: part_document(part) for name, part in controller.parts.items()},
    }
    return certified | {"digest": digest_of(certified), "solve": controller.solve.document()}


def _file_text(document: Document) -> str:
    """One line for each top-level key and each subsystem."""
    subsystems = [f"  {json.dumps(name)}: {json.dumps(part)}" for name, part in document["subsystems"].items()]
    head = "".join(
        f" {json.dumps(key)}: {json.dumps(value)},\n" for key, value in document.items() if key != "subsystems"
    )
    return "{\n" + head + ' "subsystems": {\n' + ",\n".join(subsystems) + "\n }\n}\n"


def digest_of(certified: Document) -> str:
    """It tells a harmless edit from no edit. It is no signature: the inequality is the proof."""
    return hashlib.sha256(json.dumps(certified, sort_keys=True).encode()).hexdigest()


def claim_document(claim: Claim) -> Document:
    objective = claim.objective if claim.objective != "hinf" else None
    optional = _given(margin=claim.margin, objective=objective, richer_gain=claim.richer_gain)
    if claim.has_room is not None:
        optional["has_room"] = claim.has_room
    return claim.bounds | {"method": claim.method, "exchanges": claim.exchanges} | optional


def part_document(part: LocalController) -> Document:
    own = part.structure
    return {
        "order": part.order,
        "sends": list(zip(own.neighbors, part.sends, strict=True)),
        "receives": list(zip(own.neighbors, part.receives, strict=True)),
        "theta": part.theta.tolist(),
        "fallbacks": [
            {"missing": missing, "theta": theta.tolist()} for missing, theta in part.thetas.items() if missing
        ],
        "operating_point": part.operating_point,
        **structure_document(own),
        "models": _plain(part.models),
        "premise": _premise_document(part.premise),
        "proofs": _plain(part.proofs),
        "noise_test": part.noise_test and _noise_test_document(part.noise_test, part.models),
        **_given(exogenous=part.exogenous, tuned=part.tuned, group=part.group),
        **_given(outlook=part.outlook and part.outlook.model_dump(exclude_none=True)),
        **_given(caution=part.caution and part.caution.model_dump()),
        **({} if part.effects is None else {"effects": [one.model_dump() for one in part.effects]}),
        **_given(schedule=part.schedule and _schedule_document(part.schedule)),
    }


def _schedule_document(schedule: Schedule) -> Document:
    knots = [
        {
            "theta": knot.theta.tolist(),
            "models": _plain(knot.models),
            "further": knot.noise_test.models.center[:, len(knot.models.H) :].tolist(),
            "origin": knot.noise_test.origin.tolist(),
            "level": knot.noise_test.level.tolist(),
            "response_time": knot.response_time,
            "samples": knot.samples,
            **_given(caution=knot.caution and knot.caution.model_dump()),
        }
        for knot in schedule.knots
    ]
    axis = schedule.axis and schedule.axis.model_dump()
    return {
        "axis": axis,
        "knots": knots,
        "place": schedule.place,
        "summing": schedule.summing,
        **_plain(schedule.proof),
    }


def structure_document(own: Structure) -> Document:
    memory = _plain(own.memory.bank) | {"dead_time": own.memory.dead_time, "coupled": own.memory.coupled}
    return {
        "states": own.states,
        "inputs": own.inputs,
        "C": own.C.tolist(),
        "Cz": own.Cz.tolist(),
        "sensor_weight": own.sensor_weight,
        "integrators": own.integrators,
        "input_delay": own.input_delay,
        **_given(weightings=[_plain(one) for one in own.weightings], memory=memory if own.memory else None),
        **_given(leader=own.leader and own.leader._asdict(), uncoupled=own.uncoupled),
        **_given(move_weights=own.memory.move_weights),
    }


def _premise_document(premise: Premise) -> Document:
    return {
        "assumption": premise.assumption,
        "statistical": premise.statistical,
        "warning": premise.warning,
        "refuted": premise.refuted,
        "narrowed": premise.narrowed,
        "basis": premise.basis and premise.basis.model_dump(exclude_defaults=True),
        **_given(screening=premise.screening and premise.screening.model_dump(exclude_defaults=True)),
        **_given(findings=premise.findings, drift=premise.drift),
    }


def _noise_test_document(test: NoiseTest, models: ConsistencySet) -> Document:
    return {
        "model": test.model,
        "models": _plain(test.models) if len(test.models.H) > len(models.H) else None,
        "origin": test.origin.tolist(),
        "level": test.level.tolist(),
        "count": test.count,
        **_given(longest_repeat=_plain(test.longest_repeat), allowance=test.allowance, extent=_plain(test.extent)),
    }


def _plain(value: Any) -> Any:
    """As JSON. A record's keys are the names of its fields."""
    if is_dataclass(value):
        return {field.name: _plain(getattr(value, field.name)) for field in fields(value)}
    if isinstance(value, dict):
        return {key: _plain(one) for key, one in value.items()}
    return value.tolist() if isinstance(value, np.ndarray) else value


def _given(**values: Any) -> Document:
    return {key: value for key, value in values.items() if value}

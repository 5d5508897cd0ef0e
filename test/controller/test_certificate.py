"""The check must fail when it should. Edits go past the digest, straight to the mathematics."""

import contextlib
import json
from dataclasses import replace
from fractions import Fraction
from functools import cache

import numpy as np
import pytest
from networks import hinf_norm

import dhinf_ros as dh
from dhinf_ros._controller.file.reading import read_document
from dhinf_ros._controller.file.writing import file_document
from dhinf_ros._controller.proof.definite import clearance
from dhinf_ros._simulation import examples
from dhinf_ros._solver.interior_point import message_passing
from dhinf_ros._solver.problem import Point

METHODS = ["static", "dynamic", "elimination", "lossy"]
NETWORK, PLANT = examples.ring(3)
NETWORK["subsystems"]["s2"] |= {"integral": {"x": 1.0}, "input_delay": 1}


def controller_document(controller):
    return file_document(controller._record)


def controller_from(file):
    return dh.Controller(read_document(file)[0])


@cache
def designed(method):
    network = NETWORK | {"link_loss": "any" if method == "lossy" else "none"}
    return dh.synthesize(network, dh.simulate(network, PLANT), method=None if method == "lossy" else method)


def document(method):
    return json.loads(json.dumps(controller_document(designed(method))))


def scale(holder, key, factor):
    holder[key] = (factor * np.array(holder[key])).tolist()


EDITS = {
    "gamma": lambda file, part: scale(file, "gamma", 0.99),
    "input row": lambda file, part: scale(part["theta"], -1, 0.3),
    "integrator row": lambda file, part: scale(part["theta"], part["order"] - 2, 1.0001),
    "message row": lambda file, part: part["theta"][-2].__setitem__(-1, 50.0),
    "one end of a scale": lambda file, part: scale(part["proofs"]["gamma"]["scales"], "s1", 1 + 1e-12),
    "storage": lambda file, part: scale(part["proofs"]["gamma"], "storage", -1),
    "multiplier": lambda file, part: scale(part["proofs"]["gamma"], "multipliers", -1),
    "no multiplier": lambda file, part: part["proofs"]["gamma"]["multipliers"].clear(),
    "larger set": lambda file, part: scale(part["models"], "R", 2),
    "weights": lambda file, part: scale(part, "Cz", 2),
    "exchanges": lambda file, part: file.update(exchanges=0),
    "overflow": lambda file, part: scale(part["theta"], -1, 1e300),
}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("edit", EDITS)
def test_an_edit_breaks_the_proof(method, edit):
    file = document(method)
    controller_from(file).verify()
    EDITS[edit](file, file["subsystems"]["s2"])
    with pytest.raises(dh.NoCertificate):
        controller_from(file).verify()


@pytest.mark.parametrize(
    "edit",
    [
        lambda file, part: scale(file, "gamma_lossy", 0.98),
        lambda file, part: part["fallbacks"][0].update(theta=part["theta"]),
        lambda file, part: (part["fallbacks"].pop(), part["proofs"]["gamma_lossy"]["multipliers"].pop()),
    ],
)
def test_an_edit_breaks_the_proof_under_loss(edit):
    file = document("lossy")
    edit(file, file["subsystems"]["s1"])
    with pytest.raises(dh.NoCertificate):
        controller_from(file).verify()


@pytest.mark.parametrize("method", METHODS[:3])
def test_whatever_passes_is_true(method):
    rng, outcomes = np.random.default_rng(0), set()
    for size in np.geomspace(1e-9, 1, 30):
        file = document(method)
        row = file["subsystems"]["s1"]["theta"][-1]
        row[:] = (row + size * rng.normal(size=len(row))).tolist()
        controller = controller_from(file)
        try:
            controller.verify()
            assert hinf_norm(controller.closed_loop(PLANT)) < controller.gamma
            outcomes.add("passed")
        except dh.NoCertificate:
            outcomes.add("failed")
    assert outcomes == {"passed", "failed"}


def test_a_solver_that_lies_gets_no_controller_out(monkeypatch):
    def liar(*arguments):
        solution = yield from message_passing(*arguments)
        return replace(
            solution, points=[Point([0.5 * x for x in point.x], point.objective) for point in solution.points[-1:]]
        )

    monkeypatch.setattr("dhinf_ros._design.solve.context.message_passing", liar)
    with pytest.raises(dh.SolverFailed, match="passed the certificate"):
        dh.synthesize(NETWORK, dh.simulate(NETWORK, PLANT))


def test_rounding_alone_never_proves_a_form_negative():
    rng, fooled = np.random.default_rng(0), 0
    for a, b in rng.uniform(0.1, 1, (300, 2)):
        exact = Fraction(a) ** 2 * Fraction(b)
        c = np.nextafter(float(exact), 0)
        terms = [
            (np.array([[a]]), np.array([[b]])),
            (np.eye(1), -(c if Fraction(float(exact)) > exact else float(exact))),
        ]
        found = clearance(lambda _, terms=terms: terms, 0)
        fooled += found > 0
        assert found < 1
    assert fooled > 0


@pytest.mark.parametrize("method", METHODS)
def test_the_file_holds_the_controller_exactly(tmp_path, method):
    designed(method).save(tmp_path / "controller.json")
    assert json.dumps(controller_document(dh.load_controller(tmp_path / "controller.json"))) == json.dumps(
        document(method)
    )


@pytest.mark.parametrize(("key", "value"), [("gamma", 99.0), ("guarantee", "statistical"), ("digest", "0")])
def test_an_edit_that_leaves_the_proof_whole_is_still_rejected(tmp_path, key, value):
    (tmp_path / "controller.json").write_text(json.dumps(document("static") | {key: value}))
    with pytest.raises(dh.NoCertificate, match="edited"):
        dh.load_controller(tmp_path / "controller.json")


def test_reformatting_is_no_edit(tmp_path):
    (tmp_path / "controller.json").write_text(
        json.dumps(document("lossy"), indent=4, sort_keys=True), encoding="utf-16"
    )
    assert dh.load_controller(tmp_path / "controller.json").gamma_lossy == designed("lossy").gamma_lossy


def test_no_damage_to_the_file_ends_in_a_traceback(tmp_path):
    def paths(value, path=()):
        yield path
        if isinstance(value, dict | list) and len(path) < 6:
            for key in value if isinstance(value, dict) else range(min(len(value), 1)):
                yield from paths(value[key], (*path, key))

    for path in [
        path for path in paths(document("lossy")) if path and path[0] != "solve" and not {"s1", "s3"} & set(path[:2])
    ]:
        for junk in (None, "text", -7, [[1, 2], [3]], {}):
            holder = file = document("lossy")
            for key in path[:-1]:
                holder = holder[key]
            if holder[path[-1]] != junk:
                holder[path[-1]] = junk
                (tmp_path / "controller.json").write_text(json.dumps(file))
                with contextlib.suppress(dh.DhinfError):
                    loaded = dh.load_controller(tmp_path / "controller.json")
                    assert json.dumps(controller_document(loaded)) == json.dumps(document("lossy"))

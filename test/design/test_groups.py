"""Subsystems that are designed as one, and the gains that are shaped for them."""

import json
from functools import cache

import numpy as np
import pytest
from commands import dhinf
from networks import boundary_plant, hinf_norm, random_network

import dhinf_ros as dh
from dhinf_ros import _thresholds
from dhinf_ros._controller.file.writing import digest_of
from dhinf_ros._design.tuning import shaping
from dhinf_ros._design.tuning.cost import Cost
from dhinf_ros._design.tuning.derivatives import Derivatives


def tuned_at_random(seed):
    """Under a hard bound, so that every model in the sets must be covered."""
    keys, plant = random_network(seed, noise=0.001)
    for own in keys["subsystems"].values():
        del own["weights"]
    keys["tuning"] = "auto"
    return keys, plant, dh.synthesize(keys, dh.simulate(keys, plant, samples=80, seed=seed))


@pytest.mark.parametrize("largest", [96, 12])
@pytest.mark.parametrize("seed", range(6))
def test_gamma_covers_the_true_plant_and_the_sets_boundaries(monkeypatch, seed, largest):
    monkeypatch.setattr(_thresholds, "LARGEST_GROUP", largest)
    keys, plant, controller = tuned_at_random(seed)
    network, rng = dh.load_network(keys), np.random.default_rng(seed)
    for one in (plant, *(boundary_plant(network, controller, rng) for _ in range(3))):
        assert hinf_norm(controller.closed_loop(one)) < controller.gamma


def line(couplings):
    """Scalar subsystems in a row, each edge with its own strength."""
    names = [f"n{place}" for place in range(len(couplings) + 1)]
    plant = {name: {"A": {name: [[0.9]]}, "B": [[1.0]], "noise": {"bound": 0.002}} for name in names}
    for left, right, coupling in zip(names, names[1:], couplings, strict=False):
        for one, other in ((left, right), (right, left)):
            plant[one]["A"][other] = [[coupling]]
            plant[one]["A"][one][0][0] -= coupling
    own = {"outputs": ["x"], "inputs": ["u"], "limits": {"u": [-5, 5]}}
    subsystems = {
        name: own | {"neighbors": names[place - 1 : place] if place else []} for place, name in enumerate(names)
    }
    return {"sample_time": 1, "tuning": "auto", "margin": 0, "subsystems": subsystems}, plant


def test_in_a_large_network_only_a_strong_edge_makes_a_group(monkeypatch):
    monkeypatch.setattr(_thresholds, "LARGEST_GROUP", 12)
    keys, plant = line([0.02, 0.02, 0.4, 0.02, 0.02])
    controller = dh.synthesize(keys, dh.simulate(keys, plant, samples=300))
    assert {part.group for part in controller._record.parts.values() if len(part.group) > 1} == {("n2", "n3")}
    assert hinf_norm(controller.closed_loop(plant)) < controller.gamma


@cache
def grouped():
    keys, plant = line([0.3, 0.2])
    log = dh.simulate(keys, plant, samples=300)
    return keys, log, dh.synthesize(keys, log)


def lower_gamma(document):
    document["gamma"] *= 0.9


def flip_a_gain(document):
    document["subsystems"]["n1"]["theta"][-1][-1] *= -1


def leave_the_group(document):
    del document["subsystems"]["n2"]["group"]


def forget_a_member(document):
    for name in ("n0", "n1"):
        document["subsystems"][name]["group"] = ["n0", "n1"]


def reorder_the_group(document):
    for part in document["subsystems"].values():
        part["group"].reverse()


@pytest.mark.parametrize("spoil", [lower_gamma, flip_a_gain, leave_the_group, forget_a_member, reorder_the_group])
def test_a_groups_certificate_is_checked(tmp_path, spoil):
    path = tmp_path / "controller.json"
    grouped()[2].save(path)
    assert dhinf("verify", path).code == 0
    document = json.loads(path.read_text())
    spoil(document)
    solve, _ = document.pop("solve"), document.pop("digest")
    path.write_text(json.dumps(document | {"digest": digest_of(document), "solve": solve}))
    assert dhinf("verify", path).code in (2, 3)


def test_the_slopes_are_those_of_the_cost(monkeypatch):
    starts = []
    descended = shaping._descended
    monkeypatch.setattr(shaping, "_descended", lambda *given: starts.append(given) or descended(*given))
    dh.synthesize(*grouped()[:2])
    cost: Cost
    _, cost, K, _ = starts[0]
    cost.at(K, derivatives := Derivatives(np.ones(K.shape, dtype=bool)))
    for direction in np.random.default_rng(0).normal(size=(3, *K.shape)) * K * 1e-6:
        difference = (cost.at(K + direction).value - cost.at(K - direction).value) / 2
        assert derivatives.gradient @ direction.ravel() == pytest.approx(difference, rel=1e-3)


def test_the_curvature_is_that_of_complex_products():
    rng = np.random.default_rng(0)
    left, right = (rng.normal(size=(*shape, 2)) @ [1, 1j] for shape in ((7, 4, 3), (7, 5, 2)))
    free, change = rng.random((3, 5)) < 0.7, rng.normal(size=(3, 5))
    squares = np.sum(np.abs(left @ (change * free) @ right) ** 2)
    assert change[free] @ Derivatives(free).squares(left, right) @ change[free] == pytest.approx(2 * squares)


def test_a_pole_that_no_frequency_shows_is_pushed_from_the_edge(monkeypatch):
    starts = []
    descended = shaping._descended
    monkeypatch.setattr(shaping, "_descended", lambda *given: starts.append(given) or descended(*given))
    dh.synthesize(*grouped()[:2])
    _, cost, K, _ = starts[0]
    faint = 1e-5 * K  # the integrators then hardly act
    derivatives = Derivatives(np.ones(K.shape, dtype=bool))
    penalty = cost._slow_poles(faint, derivatives)
    assert cost._slow_poles(K, None) == 0 < penalty
    difference = (cost._slow_poles(1.001 * faint, None) - cost._slow_poles(0.999 * faint, None)) / 0.002
    assert derivatives.gradient @ faint.ravel() == pytest.approx(difference, rel=1e-2) and difference < 0

"""Taking a controller to a changed network offline. The true plants judge the result, by python-control."""

import copy
import json
from functools import cache

import numpy as np
import pytest
from commands import dhinf, write_yaml
from networks import boundary_plant, hinf_norm, random_network

import dhinf_ros as dh
from dhinf_ros._controller.proof.belonging import check_belongs
from dhinf_ros._data.transitions import Log
from dhinf_ros._logs.csv.file import write_csv
from dhinf_ros._report.words import change_in_words
from dhinf_ros._simulation import examples


def without(example, *names):
    keys, plant = copy.deepcopy(example)
    for name in names:
        del keys["subsystems"][name], plant[name]
    for name, own in keys["subsystems"].items():
        own["neighbors"] = [other for other in own["neighbors"] if other not in names]
        plant[name]["A"] = {other: block for other, block in plant[name]["A"].items() if other not in names}
    return keys, plant


def log_of(example, names, samples=200):
    log = dh.simulate(*example, samples=samples, seed=1)
    signals = [signal for signal in log.signals if signal[0] in names]
    return Log(signals, log.of(signals), log.links)


def designed(example, samples=200):
    return dh.synthesize(example[0], dh.simulate(*example, samples=samples))


@cache
def six_rooms():
    return designed(examples.rooms(6))


def same_theta(first, second):
    shared = [name for name in second.subsystems if name in first.subsystems]
    return [
        name
        for name in shared
        if first._record.parts[name].theta.tobytes() == second._record.parts[name].theta.tobytes()
    ]


def assert_sound(controller, example):
    controller.verify()
    check_belongs(controller._record, dh.load_network(example[0]))
    assert hinf_norm(controller.closed_loop(example[1])) < controller.gamma


def with_keys(example, **keys):
    return example[0] | keys, example[1]


@pytest.mark.parametrize("keys", [{}, {"link_loss": "any", "margin": 0.2}, {"noise": {"model": "estimate"}}])
def test_a_room_joins_and_the_far_ones_keep_their_theta(keys):
    before, grown = designed(with_keys(examples.rooms(6), **keys)), with_keys(examples.rooms(7), **keys)
    after = dh.synthesize(grown[0], log_of(grown, ["room5", "room6", "room7"]), previous=before)
    assert_sound(after, grown)
    assert same_theta(before, after)[:4] == ["room1", "room2", "room3", "room4"]
    assert after.kept == same_theta(before, after)
    assert after._record.claim.bounds.keys() == before._record.claim.bounds.keys()
    assert after.gamma < 1.1 * designed(grown).gamma


def test_one_leaves_and_another_joins_at_the_far_end():
    changed = without(examples.rooms(9), "room1")
    before = designed(examples.rooms(8))
    log = log_of(changed, ["room2", "room3", "room7", "room8", "room9"])
    after = dh.synthesize(changed[0], log, previous=before)
    assert_sound(after, changed)
    assert {"room4", "room5", "room6"} <= set(same_theta(before, after))


@pytest.mark.parametrize("seed", range(8))
def test_the_bound_holds_on_the_boundary_of_the_sets(seed):
    keys, plant = random_network(seed + 40, extras=True, most=6, radius=(0.3, 0.8))
    first = next(iter(plant))
    before = designed((keys, plant))
    keys["subsystems"]["new"] = {"states": ["x"], "inputs": ["u"], "neighbors": [first]}
    size = len(keys["subsystems"][first]["states"])
    plant["new"] = {"A": {"new": [[1.02]], first: np.full((1, size), 0.05)}, "B": [[1.0]]}
    plant[first]["A"]["new"] = np.full((size, 1), 0.002)
    network = dh.load_network(keys)
    after = dh.synthesize(network, dh.simulate(network, plant, samples=100), previous=before)
    assert (after._record.solve.change is not None) == (len(plant) > 2)  # of two, both need new data
    assert_sound(after, (keys, boundary_plant(network, after, np.random.default_rng(seed))))


def test_a_heater_with_memory_joins():
    grown = examples.heaters(6)
    before = designed(examples.heaters(5), samples=600)
    after = dh.synthesize(grown[0], log_of(grown, ["heater4", "heater5", "heater6"], 600), previous=before, growth=0.2)
    assert_sound(after, grown)
    assert same_theta(before, after)[:2] == ["heater1", "heater2"]
    assert not after.premise_refuted
    for name, part in before._record.parts.items():
        assert part.structure.memory.bank.order
        assert np.array_equal(part.structure.memory.bank.A, after._record.parts[name].structure.memory.bank.A)


def test_an_edge_whose_inputs_are_heard_can_stay_as_it_is():
    """An exactly sampled plant has such edges, and their scales are not on the states alone."""

    def chain(size):
        keys, plant = examples.rooms(size)
        for name, own in plant.items():
            own["B"] = {other: [[0.02 if other == name else 0.004]] for other in own["A"]}
        return keys | {"noise": {"model": "estimate"}}, plant

    before, grown = designed(chain(5)), chain(6)
    assert before._record.parts["room2"].structure.memory.coupled == ("room1", "room3")
    after = dh.synthesize(grown[0], log_of(grown, ["room4", "room5", "room6"]), previous=before, growth=0.5)
    assert_sound(after, grown)
    assert "room1" in same_theta(before, after)


def test_new_weights_need_no_log_and_a_strict_share_widens_the_circle():
    keys, plant = examples.rooms(6)
    keys["subsystems"]["room6"]["weights"]["power"] = 0.06
    loose, strict = (dh.synthesize(keys, None, previous=six_rooms(), growth=growth) for growth in (0.5, 0.0))
    for after in (loose, strict):
        assert_sound(after, (keys, plant))
    assert len(same_theta(six_rooms(), strict)) < len(same_theta(six_rooms(), loose))
    assert strict.gamma < loose.gamma


def test_an_integrator_changes_the_messages_so_the_neighbours_solve_too():
    keys, plant = examples.rooms(6)
    keys["subsystems"]["room6"]["integral"] = {"temperature": 1e-4}
    after = dh.synthesize(keys, None, previous=six_rooms(), growth=1.0)
    assert_sound(after, (keys, plant))
    assert "room5" not in same_theta(six_rooms(), after)


def test_a_plant_that_drifted_is_found_in_a_whole_log_or_named_for_a_partial_one():
    keys, plant = examples.rooms(6)
    plant["room2"]["B"] = [[0.012]]
    whole = dh.synthesize(keys, dh.simulate(keys, plant, seed=1), previous=six_rooms())
    log = log_of((keys, plant), ["room1", "room2", "room3"])
    for after in (whole, dh.synthesize(keys, log, previous=six_rooms(), relearn=["room2"])):
        assert after._record.solve.change.relearned == ["room2"]
        assert_sound(after, (keys, plant))


def test_the_new_sets_take_only_the_risk_that_the_old_ones_leave():
    before = designed(with_keys(examples.rooms(6), noise={"model": "estimate"}))
    grown = with_keys(examples.rooms(7), noise={"model": "estimate"})
    log = dh.simulate(*grown, seed=1)
    after = dh.synthesize(grown[0], log, previous=before)
    assert sum(part.premise.basis.risk for part in after._record.parts.values()) == pytest.approx(0.01)
    assert after.consistency_set("room7").R.item() > dh.consistency_set(grown[0], log, "room7").R.item()
    assert "about 99% confidence" in after._record.parts["room7"].premise.assumption


def test_another_noise_bound_needs_new_data():
    keys, _ = examples.rooms(6)
    keys["subsystems"]["room1"]["noise"] = {"model": "energy", "bound": 0.02}
    with pytest.raises(dh.BadInput, match="must hold the signals of room1, room2, but none was given"):
        dh.synthesize(keys, None, previous=six_rooms())


def test_what_is_not_covered_gets_a_full_design_or_a_reason():
    grown = examples.rooms(7)
    with pytest.raises(dh.BadInput, match=r"only the static method .* every subsystem"):
        dh.synthesize(grown[0], log_of(grown, ["room5", "room6", "room7"]), previous=six_rooms(), method="dynamic")
    after = dh.synthesize(grown[0], dh.simulate(*grown), previous=six_rooms(), method="dynamic")
    assert "only the static method" in after._record.solve.full_design_because
    assert_sound(after, grown)


@pytest.mark.parametrize(
    ("options", "cause"), [({"relearn": ["attic"]}, "relearn: .*attic"), ({"growth": -1}, "growth: found -1")]
)
def test_bad_options_are_named(options, cause):
    with pytest.raises(dh.BadInput, match=cause):
        dh.synthesize(examples.rooms(6)[0], None, previous=six_rooms(), **options)


def test_the_command_says_what_it_kept_and_verify_follows(tmp_path, monkeypatch):
    def run(words):
        return dhinf(*words.split())

    monkeypatch.chdir(tmp_path)
    grown = examples.rooms(7)
    write_yaml(tmp_path / "network.yaml", grown[0])
    six_rooms().save("old.json")
    write_csv(log_of(grown, ["room5", "room6", "room7"]), 60.0, tmp_path / "log.csv")
    write_csv(log_of(grown, ["room6", "room7"]), 60.0, tmp_path / "short.csv")

    refused = run("synthesize network.yaml short.csv --from old.json --out new.json")
    assert refused.code == 2
    assert "room5/temperature" in refused.err
    assert not (tmp_path / "new.json").exists()

    done = run("synthesize network.yaml log.csv --from old.json --out new.json")
    assert "subsystems: room1, room2, room3, room4" in done.out
    old, new = (json.loads((tmp_path / name).read_text())["subsystems"] for name in ("old.json", "new.json"))
    assert new["room1"] == old["room1"]
    assert "room6, room7 rebuilt from the log" in run("verify new.json network.yaml log.csv").out

    grown[1]["room7"]["B"] = [[-0.02]]
    write_csv(log_of(grown, ["room5", "room6", "room7"]), 60.0, tmp_path / "other.csv")
    assert run("verify new.json network.yaml other.csv").code == 3


def test_a_gamma_that_is_kept_far_above_a_full_designs_is_told():
    network, plant = examples.rooms(6)
    log = dh.simulate(network, plant, samples=300)
    heavy = copy.deepcopy(network)
    last = heavy["subsystems"]["room6"]
    last["weights"] = {signal: 10 * weight for signal, weight in last["weights"].items()}
    changed = dh.synthesize(network, log, previous=dh.synthesize(heavy, log))
    assert changed._record.solve.change.gamma_afresh == pytest.approx(dh.synthesize(network, log).gamma, rel=0.02)
    assert "a full design, without --from" in " ".join(change_in_words(changed._record))

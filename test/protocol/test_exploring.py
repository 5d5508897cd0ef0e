"""`excitation: auto`, on plants that it knows nothing of."""

import numpy as np
import pytest
from commands import dhinf, needs_pcgym, write_yaml
from world import BAND, World, everyday_keys

import dhinf_ros as dh
from benchmarks.plants import heaters
from benchmarks.plants.loop import law_of
from benchmarks.processes import exploring
from benchmarks.processes.catalog import PROCESSES
from dhinf_ros._protocol.change.request import ChangeOptions, ChangeRequest
from dhinf_ros._simulation.experiment import Sensed, experiment_log

OWN = {
    "outputs": ["x"],
    "inputs": ["u"],
    "limits": {"u": [-10, 10]},
    "keep_within": {"x": [-1, 1]},
    "excitation": "auto",
}


def lone(pole, gain=0.1, **keys):
    network = {"sample_time": 1, "subsystems": {"a": OWN | keys}}
    return network, {"a": {"A": {"a": [[pole]]}, "B": [[gain]], "noise": {"bound": 0.002, "sensor": 0.005}}}


@pytest.mark.parametrize("strength", [0.3, 1, 8])
def test_one_file_serves_heaters_of_any_strength(strength):
    board, start = heaters.warm_board(0, strength)
    subsystems = {
        name: own | {"excitation": "auto", "keep_within": {"temperature": [middle - 8, middle + 8]}}
        for (name, own), middle in zip(heaters.NETWORK["subsystems"].items(), start, strict=True)
    }
    keys = heaters.NETWORK | {"subsystems": subsystems}

    def advance(powers):
        return [Sensed(x, x, np.empty(0)) for x in (start if powers is None else board(powers))[:, None]]

    log = experiment_log(dh.load_network(keys), advance, None, 0)
    assert np.abs(log.values[::2].T - start).max() < 8
    figures = heaters.step_figures(law_of(dh.synthesize(keys, log), keys), 0, strength)
    assert figures["left"] < 0.7


@needs_pcgym
def test_it_does_as_well_as_an_experiment_that_was_chosen_for_the_plant():
    found = exploring.compared(PROCESSES["extraction"](), 5)
    assert found["passed"] < 0.05 and found["used"] > 0.6 and found["load error"] < 1.15


@pytest.mark.parametrize(("pole", "gain"), [(0.5, 2), (0.9, 0.1), (0.99, -0.02), (1, 0.05)])
@pytest.mark.parametrize("seed", range(2))
def test_it_starts_small_and_uses_most_of_the_band_at_many_levels(pole, gain, seed):
    x, u = dh.simulate(*lone(pole, gain), seed=seed).values
    assert np.abs(u[:15]).max() <= 0.2 and np.ptp(x) > 1.2 and np.abs(x).max() < 1.1
    assert len(np.unique(u.round(3))) > 20 and 450 <= len(x) - 1 <= 1200


def test_it_keeps_to_a_neighbours_band_and_is_independent_of_its_excitation():
    subsystems = {"a": OWN | {"keep_within": {"x": [-50, 50]}}, "b": OWN | {"neighbors": ["a"]}}
    plant = {"a": {"A": {"a": [[0.8]]}, "B": [[1]]}, "b": {"A": {"b": [[0.8]], "a": [[0.1]]}, "B": [[0.1]]}}
    xa, ua, xb, ub = dh.simulate({"sample_time": 1, "subsystems": subsystems}, plant).values
    assert np.abs(xb).max() < 1.1 and np.abs(xa).max() < 10 and abs(np.corrcoef(ua, ub)[0, 1]) < 0.3


def test_a_noisy_plant_gets_a_longer_experiment_and_a_stated_length_is_kept():
    network, plant = lone(0.9)
    quiet = dh.simulate(network, plant).values.shape[1]
    plant["a"]["noise"]["sensor"] = 0.15
    assert quiet < dh.simulate(network, plant).values.shape[1]
    assert dh.simulate(network, plant, samples=100).values.shape[1] == 101


def test_an_input_with_no_effect_ends_it():
    with pytest.raises(dh.NoCertificate, match=r"a: u has no effect.* 2\d\d samples"):
        dh.simulate(*lone(0.5, gain=0))


def test_a_plant_that_runs_away_ends_it_unless_a_baseline_holds_it():
    with pytest.raises(dh.DhinfError, match=r"a: x runs away: it is -?1\..*needs a `baseline`"):
        dh.simulate(*lone(1.08, gain=0.01))
    x, _ = dh.simulate(*lone(1.08, baseline={"gains": {"u": {"x": -2}}})).values
    assert np.abs(x).max() < 1.1


@pytest.mark.parametrize(
    ("pole", "gain", "advice"), [(0.05, 1, "0.1 s or less"), (0.998, 0.01, "unless it integrates")]
)
def test_it_says_which_sample_time_would_suit(tmp_path, pole, gain, advice):
    network, plant = (write_yaml(tmp_path / f"{i}.yaml", keys) for i, keys in enumerate(lone(pole, gain)))
    assert advice in dhinf("simulate", network, "--plant", plant, "--out", tmp_path / "log.csv").err
    assert not dh.simulate(*lone(0.9)).notes


@pytest.mark.parametrize(("keys", "cause"), [({"keep_within": {}}, "keep_within"), ({"limits": {}}, "limits")])
def test_it_needs_a_band_and_limits(keys, cause):
    with pytest.raises(dh.BadInput, match=cause):
        dh.load_network(lone(0.9, **keys)[0])


def test_nodes_explore_over_a_lossy_link_and_again_under_control():
    world, highest = World(keys=everyday_keys(excitation="auto"), open_ended=True), []
    world.loss = 0.02
    world.enabled("collecting").run(150, lambda: highest.append(np.abs(world.x).max()) or world.all_in("armed"))
    assert 0.6 * BAND < max(highest) < 1.1 * BAND
    assert len({node.core.logs[0].values.shape[1] for node in world.nodes}) == 1, "all end at one sample"
    world.loss = 0
    world.reach("controlling")
    request = ChangeRequest(world.network, ChangeOptions(number=7, redesign=True, amplitude=0.5, accept_worse=True))
    for node in world.nodes:
        node.on_change_request(request)
    world.run(150, lambda: highest.append(np.abs(world.x).max()) or not world.nodes[0].change.under_way)
    assert world.nodes[0].status().revision.stage == "switched" and max(highest) < 1.1 * BAND


def test_nodes_go_safe_when_the_plant_runs_away():
    world = World(keys=everyday_keys(excitation="auto"), open_ended=True).enabled("collecting")
    world.A[1, 1] = 1.1
    world.assert_safe("runs away", within=30)

"""Change any one key of a network file: a stored controller is then true of the new file, or is refused."""

import copy
import json
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from changing_world import ChangingWorld, keys_of, plant_of
from commands import ROOT, dhinf, needs_ros, write_yaml
from networks import hinf_norm

import dhinf_ros as dh
from dhinf_ros._controller.file.writing import digest_of
from dhinf_ros._controller.proof.certificate import check_groups
from dhinf_ros._data.transitions import Log, transitions
from dhinf_ros._identification.sets.fitting import fit_subsystem
from dhinf_ros._logs.csv.file import write_csv
from dhinf_ros._network.loading import with_keys
from dhinf_ros._network.schema import NetworkKeys, Noise, SubsystemKeys
from dhinf_ros._protocol.design import NodeDesign
from dhinf_ros._ros.launch.options import Options
from dhinf_ros._ros.launch.plan import make_plan

NAMES = "abcd"
SAMPLES = 60
PLANT = {name: own | {"noise": {"bound": 0.002}} for name, own in plant_of(NAMES).items()}
NOISES = {
    "energy": {"model": "energy", "bound": 0.004},
    "per_sample": {"model": "per_sample", "bound": 0.004, "sensor_error": 0.0001},
    "quadratic": {"model": "quadratic", "Rw": 0.001},
    "estimate": {"model": "estimate", "offset": False},
}
NOISE_CHANGES = {
    "model": ["energy", "per_sample"],
    "bound": [0.003, 0.00401, 0.04],
    "sensor_error": [0.0, 0.004],
    "joint": [True],
    "confidence": [0.9, 0.99999],
    "correlated": ["widen", "ignore"],
    "Qw": [-0.01, -2],
    "Sw": [[[0.01]] * SAMPLES],
    "Rw": [0.0005, 0.1],
    "offset": [True],
}
SUBSYSTEM_CHANGES = {
    "states": [["x", "other"]],
    "inputs": [["u", "other"]],
    "neighbors": [["b", "c"]],
    "exogenous": [["weather"]],
    "angles": [["x"]],
    "measured": [[[2.0]]],
    "vehicle": ["differential_drive"],
    "wheelbase": [0.3],
    "start_pose": [[1, 0, 0]],
    "radius": [0.2],
    "speed": [0.1],
    "follows": ["b", "c"],
    "time_gap": [1.0],
    "controlled": [["x"]],
    "gains": ["shaped", "least_gamma"],
    "feedthrough": [[[1.0]]],
    "sensor_weight": [0.5],
    "weights": [{"x": 3, "u": 0.3}],
    "performance": [{"C": {"a": [[3.0]]}}],
    "noise": list(NOISES.values()),
    "offset": [True],
    "integral": [{"x": 2.0}],
    "filters": [{"x": {"numerator": [30], "denominator": [1, 1]}}],
    "rate_weights": [{"u": 1.0}],
    "expected_load": [{"u": 0.5}],
    "feedforward": [["weather"]],
    "response_time": [2.0],
    "memory": [1],
    "input_delay": [1],
    "operating_point": [{"x": 0.001}],
    "set_point": [{"x": 1.0}],
    "limits": [{"u": [-5, 5]}],
    "keep_within": [{"x": [-5, 5]}],
    "rate_limits": [{"u": 50.0}],
    "schedule": ["none", "x"],
    "switching": [{"u": {"levels": [-2, -0.25, 2]}}],
    "update_every": [{"x": 1.0}, {"x": "change"}],
    "applied": [{"u": {"topic": "acted"}}],
    "safe_input": [{"u": 0.0}],
    "excitation": [{"amplitude": 0.9}],
    "baseline": [{"gains": {"u": {"x": -0.1}}}],
    "topics": [{"x": {"topic": "elsewhere"}, "u": {"topic": "u"}}],
    "columns": [{"x": "a/x"}],
}
NETWORK_CHANGES = {
    "sample_time": [0.2],
    "noise": list(NOISES.values()),
    "offset": [True],
    "memory": [1],
    "tuning": ["auto"],
    "response_time": [2.0],
    "objective": ["h2"],
    "margin": [0.2],
    "link_loss": ["any"],
    "accept": ["approximate"],
    "floor_frame": ["world"],
    "log": [{"time": "receive"}, {"screen": False}],
    "runtime": [{"max_misses": 7}],
}


def base_keys(noise):
    return keys_of(NAMES) | {"noise": NOISES[noise]}


def changed_files(noise):
    """Each valid network that differs in one key: at the top, or in the first subsystem."""
    base = base_keys(noise)
    edits = [((), key, value) for key, values in NETWORK_CHANGES.items() for value in values]
    edits += [(("subsystems", "a"), key, value) for key, values in SUBSYSTEM_CHANGES.items() for value in values]
    for key, values in NOISE_CHANGES.items():
        edits += [
            (place, "noise", base["noise"] | {key: value}) for value in values for place in ((), ("subsystems", "a"))
        ]
    for place, key, value in edits:
        keys = section = json.loads(json.dumps(base))
        for step in place:
            section = section[step]
        section[key] = value
        if key == "performance":
            del section["weights"]
        if key == "feedforward":
            section["exogenous"] = value
        try:
            dh.load_network(copy.deepcopy(keys))
        except dh.BadInput:
            continue
        yield f"{'.'.join([*place, key])}: {value!r:.70}", keys


@cache
def first_log():
    log = dh.simulate(base_keys("energy"), PLANT, samples=SAMPLES)
    weather = np.random.default_rng(0).normal(size=SAMPLES + 1)
    return Log([*log.signals, ("a", "weather")], np.vstack([log.values, weather]), log.links)


@cache
def first_controller(noise):
    return dh.synthesize(base_keys(noise), first_log())


def saved(controller, path, version):
    """Format 2 is today's with no basis."""
    controller.save(path)
    if version == 2:
        document = json.loads(path.read_text())
        solve = document.pop("solve")
        del document["digest"]
        document["format"] = 2
        for part in document["subsystems"].values():
            del part["premise"]["basis"]
        path.write_text(json.dumps(document | {"digest": digest_of(document), "solve": solve}))
    return path


@cache
def true_gain(controller):
    return hinf_norm(controller.closed_loop(PLANT))


def assert_true_of(keys, controller, change, logs=None):
    """Every model that this file and the log allow is covered, and gamma is about this file's z."""
    network, rng = dh.load_network(keys), np.random.default_rng(0)
    parts = controller._record.parts
    for name, part in parts.items():
        log = (logs or {}).get(name, first_log())
        data = transitions(network, log, name, part.structures)
        allowed = fit_subsystem(network, name, data, drift=part.premise.drift).models
        for _ in range(20):
            assert part.models.contains(allowed.sample(rng, boundary=True), 1e-6), change
    assert controller.sample_time == network.sample_time, change
    assert controller._record.claim.objective == network.keys.objective, change
    assert controller._record.claim.margin >= network.keys.margin, change
    assert network.keys.link_loss == "none" or controller.gamma_lossy, change
    stated = with_keys(network, {name: part.tuned for name, part in parts.items()}).structures
    stated = {name: replace(own, memory=parts[name].structure.memory) for name, own in stated.items()}
    restated = {
        name: replace(part, structures={member: stated[member] for member in (name, *stated[name].neighbors)})
        for name, part in parts.items()
    }
    check_groups(restated, restated, controller._record.claim)
    if not any(own.delay for own in stated.values()) and network.keys.objective == "hinf":
        assert true_gain(controller) < controller.gamma, change


def accepted(action):
    try:
        return action()
    except (dh.BadInput, dh.NoCertificate):
        return None


def test_every_key_is_changed():
    assert NOISE_CHANGES.keys() == Noise.model_fields.keys()
    assert SUBSYSTEM_CHANGES.keys() == SubsystemKeys.model_fields.keys()
    assert NETWORK_CHANGES.keys() == NetworkKeys.model_fields.keys() - {"subsystems"}


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("noise", NOISES)
def test_verify_and_a_runner(tmp_path, noise, version):
    path = saved(first_controller(noise), tmp_path / "controller.json", version)
    controller, passed = dh.load_controller(path), []
    for change, keys in changed_files(noise):
        verified = dhinf("verify", path, write_yaml(tmp_path / "network.yaml", keys)).code == 0
        assert verified == bool(accepted(lambda keys=keys: controller.runner(keys))), change
        if verified:
            assert_true_of(keys, controller, change)
            passed.append(change.split(":")[0])
    assert {"subsystems.a.limits", "subsystems.a.topics", "subsystems.a.set_point", "runtime"} <= set(passed)


@needs_ros
@pytest.mark.parametrize("noise", NOISES)
def test_deploying(tmp_path, noise):
    path, plant = saved(first_controller(noise), tmp_path / "c.json", 3), write_yaml(tmp_path / "plant.yaml", PLANT)
    deployed = 0
    for change, keys in changed_files(noise):
        network = write_yaml(tmp_path / "network.yaml", keys)
        options = Options(str(network), str(tmp_path / "run"), plant=str(plant), controller=str(path), domain=0)
        if plan := accepted(lambda options=options: make_plan(options)):
            plan.locks[0].close()
            assert_true_of(keys, first_controller(noise), change)
            deployed += 1
    assert deployed > 10


@pytest.mark.parametrize(("version", "log"), [(2, None), (3, None), (3, "whole")])
@pytest.mark.parametrize("noise", NOISES)
def test_designing_from_it(tmp_path, noise, version, log):
    before, results = dh.load_controller(saved(first_controller(noise), tmp_path / "c.json", version)), 0
    for change, keys in changed_files(noise):
        if after := accepted(lambda keys=keys: dh.synthesize(keys, log and first_log(), previous=before)):
            assert_true_of(keys, after, change)
            results += 1
    vouches = (noise, version) != ("quadratic", 2)
    assert results > 10 if vouches else not results


@pytest.mark.parametrize("noise", NOISES)
def test_reconfiguring(noise):
    """Each change is a whole run, so the keys that do not concern the noise are tried under one model."""
    switched = 0
    for change, keys in changed_files(noise):
        if noise != "quadratic" and not change.startswith("subsystems.a.noise"):
            continue
        world = ChangingWorld(NAMES, samples=SAMPLES)
        world.network = dh.load_network(base_keys(noise))
        world.files = dict.fromkeys(NAMES, world.network)
        world.saved = {
            name: NodeDesign.from_controller(first_controller(noise)._record, world.network, name) for name in NAMES
        }
        world.enabled().propose(dh.load_network(keys))
        world.settle()
        if set(world.stages().values()) == {"switched"}:
            logs = {name: host.node.core.logs[-1] for name, host in world.hosts.items() if host.node.core.logs}
            assert_true_of(keys, world.controller(NAMES), change, logs)
            switched += 1
    assert switched > 5


def test_a_hundred_times_the_quadratic_bound_gives_the_gamma_of_a_full_design(tmp_path):
    keys = base_keys("quadratic") | {"noise": {"model": "quadratic", "Rw": 0.1}}
    network, before = (
        write_yaml(tmp_path / "network.yaml", keys),
        saved(first_controller("quadratic"), tmp_path / "c", 3),
    )
    refused = dhinf("verify", before, network)
    assert refused.code == 3 and "a smaller Rw" in refused.err
    assert dhinf("synthesize", network, "--from", before, "--out", tmp_path / "new").code == 2
    after = dh.synthesize(keys, first_log(), previous=before)
    assert after.gamma == dh.synthesize(keys, first_log()).gamma > 1.05 * first_controller("quadratic").gamma


def test_the_log_can_show_what_the_stored_sets_do_not(tmp_path):
    """Another Qw is another shape, but the log's sets for this one are smaller."""
    keys = base_keys("quadratic")
    keys["noise"] = keys["noise"] | {"Qw": -1.1}
    files = saved(first_controller("quadratic"), tmp_path / "c.json", 3), write_yaml(tmp_path / "network.yaml", keys)
    write_csv(first_log(), keys["sample_time"], tmp_path / "log.csv")
    assert dhinf("verify", *files).code == 3
    assert dhinf("verify", *files, tmp_path / "log.csv").code == 0


def test_the_monitor_allows_for_the_loads_of_the_file_that_runs():
    keys = base_keys("energy")
    keys["subsystems"]["a"] = keys["subsystems"]["a"] | {"expected_load": {"u": 0.5}}
    before, fresh = first_controller("energy"), dh.synthesize(keys, first_log())._record.parts["a"]
    deployed = NodeDesign.from_controller(before._record, dh.load_network(keys), "a").part
    kept = dh.synthesize(keys, None, previous=before)._record.parts["a"]
    assert deployed.noise_test.allowance == kept.noise_test.allowance == fresh.noise_test.allowance > 100


@pytest.mark.parametrize(
    ("folder", "looser"), [("format1", {"model": "energy", "bound": 0.0500001}), ("format2", {"confidence": 0.999})]
)
def test_a_released_file_runs_on_its_own_noise_model_and_on_no_looser_one(folder, looser):
    controller = dh.load_controller(ROOT / "test" / folder / "controller.json")
    keys = dh.load_network(ROOT / "test" / folder / "network.yaml").document
    controller.runner(keys)
    assert dh.synthesize(keys, None, previous=controller).kept == controller.subsystems
    with pytest.raises(dh.NoCertificate, match="was designed for a"):
        controller.runner(keys | {"noise": looser})

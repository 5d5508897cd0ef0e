"""A run's settings from a parameter file, and from launch arguments. Neither needs `launch`."""

import json
import os
from dataclasses import replace

import pytest
from commands import CONFIG, dhinf, example_arguments, needs_ros, run, write_yaml

import dhinf_ros as dh
from dhinf_ros._errors import BadInput
from dhinf_ros._ros.launch.options import HARDWARE, REPLAY, SIMULATION, Options, description_of, options_from
from dhinf_ros._ros.launch.parameters import DECLARATIONS, value_in, with_parameter_file
from dhinf_ros._ros.launch.plan import make_plan
from dhinf_ros._ros.launch.remote_plan import RemotePlan

NETWORK = str(CONFIG / "demo" / "network.yaml")
PLANT = str(CONFIG / "demo" / "plant.yaml")


def section(**parameters):
    return {"ros__parameters": parameters}


def planned(folder, content=None, **options):
    file = content and str(write_yaml(folder / "parameters.yaml", content))
    plan = make_plan(Options(NETWORK, str(folder / "run"), PLANT, params_file=file, **options))
    for lock in plan.locks:
        lock.close()
    return plan.run


@needs_ros
def test_a_flag_wins_over_the_file_and_a_later_section_over_an_earlier(tmp_path):
    content = {
        "/**": section(storage="sqlite3", samples=50, seed=3, runtime={"max_misses": 9}, wheel_radius=0.1),
        "lab": {"dhinf_recorder_left": section(storage="mcap")},
        "/elsewhere/*": section(samples=7),
    }
    run = planned(tmp_path, content, namespace="lab", seed=0)
    assert (run.storage, run.settings.samples, run.settings.seed) == ("mcap", 50, 0)
    assert run.document()["network"]["runtime"]["max_misses"] == 9


@needs_ros
def test_a_dump_of_the_parameters_gives_the_same_run(tmp_path):
    first = planned(tmp_path, samples=33)
    dump = {one.name: value_in(first, one) for one in DECLARATIONS["subsystems"]}
    second = planned(tmp_path, {"/dhinf_left": section(**dump, use_sim_time=False)})
    assert replace(second.settings, nonce=0) == replace(first.settings, nonce=0)
    assert second.network.fingerprint == first.network.fingerprint


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ({"/**": section(samples=0)}, "samples: found 0, expected a value from 1"),
        ({"/**": section(samples="many")}, "samples: found 'many', expected a whole number"),
        ({"dhinf_left": section(sample=5)}, "did you mean 'samples'"),
        ({"/**": section(storage="csv")}, "expected one of: sqlite3, mcap"),
        ({"/**": section(runtime={"deadline": 2})}, "runtime.deadline: found 2.0"),
        ({"dhinf_left": section(gain=1)}, "unknown parameter 'gain'"),
        ({"dhinf_left": section(seed=1), "dhinf_right": section(seed=2)}, "expected one value for all"),
        ({"left": section(seed=1)}, "no section is for a node of this run"),
        ({"samples": 5}, "under ros__parameters"),
    ],
)
def test_a_bad_parameter_file_is_refused_before_anything_starts(tmp_path, content, message):
    file = write_yaml(tmp_path / "parameters.yaml", content)
    result = dhinf("up", *example_arguments("demo"), "--out", tmp_path / "run", "--params-file", file)
    assert result.code == 2 and message in result.err and str(file) in result.err
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize("defaults", [SIMULATION, HARDWARE, REPLAY])
def test_every_launch_argument_shows_a_default_that_changes_nothing(defaults):
    assert all(default != "" and description_of(name) for name, default in defaults.items())
    required = {name: "given" for name, default in defaults.items() if default is None}
    options = options_from(defaults | required, defaults)
    assert options == options_from(dict.fromkeys(defaults, "") | required, defaults)
    assert replace(options, plant=None, logs=()) == Options("given", defaults["out"], launched=True)


@needs_ros
def test_a_launch_gets_the_plan_with_the_defaults_that_it_shows_and_holds_its_folder(tmp_path):
    texts = SIMULATION | {"network": NETWORK, "out": str(tmp_path), "processes": "1"}
    plan = RemotePlan(texts, SIMULATION)
    try:
        assert [process.role for process in plan.processes] == ["recorder", "subsystems", "plant"]
        settings = json.loads((tmp_path / "run.json").read_text())["settings"]
        assert all(str(settings[name]) == SIMULATION[name] for name in ("steps", "seed", "loss"))
        with pytest.raises(BadInput, match="another run is writing"):
            RemotePlan(texts, SIMULATION)
    finally:
        plan.release()
    assert plan.environment["ROS_AUTOMATIC_DISCOVERY_RANGE"] == "LOCALHOST"


def test_a_shared_parameter_file_is_read_in_order_and_may_be_for_others(tmp_path, capsys):
    def options_with(content):
        file = write_yaml(tmp_path / "parameters.yaml", content)
        options = Options(NETWORK, "out", params_file=str(file), launched=True)
        return with_parameter_file(options, dh.load_network(NETWORK))[0]

    assert options_with({"dhinf_left": section(seed=1), "/**": section(seed=2, speed=3)}).seed == 2
    assert "'speed' is left to other nodes" in capsys.readouterr().err
    assert options_with({"amcl": section(seed=1)}).seed is None


@needs_ros
def test_a_wrong_keystore_is_an_error_in_words(tmp_path, domain):
    security = {
        "ROS_SECURITY_ENABLE": "true",
        "ROS_SECURITY_STRATEGY": "Enforce",
        "ROS_SECURITY_KEYSTORE": str(tmp_path),
    }
    refusal = run("stop", NETWORK, env=os.environ | security)
    assert refusal.code == 1 and "made for this ROS_DOMAIN_ID" in refusal.err

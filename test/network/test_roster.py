"""The names that a stop needs are read from a network file that has gone wrong."""

import pytest
from commands import CONFIG, dhinf

import dhinf_ros as dh
from dhinf_ros._network.roster import subsystem_names


@pytest.mark.parametrize("file", sorted(CONFIG.glob("*/network.yaml")), ids=lambda file: file.parent.name)
def test_the_names_are_those_of_the_network(file):
    assert subsystem_names(file) == dh.load_network(file).names


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("sample_time: soon\nsubsystems: {01: {}, on: , 'a b': 3}", ["01", "on", "a b"]),
        ("more: &more {b: {}}\nsubsystems: {a: {}, <<: *more}", ["a", "b"]),
        ("sample_time: [1\nsubsystems:\n  a: {inputs: [u]}\n  b: *gone\nruntime: {deadline: 1}", ["a", "b"]),
        ("subsystems:\n  a: {inputs: [u], inputs: [v]}\n  a: text\n  b: {}", ["a", "b"]),
        ("subsystems:\n  a:\n    inputs: [u]\n  b:\n\tinputs: [u]\n  c: {}", ["a", "b"]),
    ],
)
def test_names_survive_mistakes(tmp_path, text, names):
    (tmp_path / "network.yaml").write_text(text)
    assert subsystem_names(tmp_path / "network.yaml") == names


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (None, "no such file"),
        ("a: [", "not valid YAML"),
        ("subsystems: [a]", "found no names"),
        ("a", "found no names"),
    ],
)
def test_a_stop_with_no_name_to_go_by_is_bad_input(tmp_path, text, cause):
    if text:
        (tmp_path / "network.yaml").write_text(text)
    result = dhinf("stop", tmp_path / "network.yaml")
    assert result.code == 2 and cause in result.err

import numpy as np
import pytest
from commands import CONFIG

import dhinf_ros as dh
from dhinf_ros._data.transitions import transitions
from dhinf_ros._distributed.graph import spanning_tree
from dhinf_ros._identification.sets.fitting import fit_subsystem
from dhinf_ros._network.naming import token
from dhinf_ros._simulation.examples import example_texts

TEXT = """\
sample_time: 0.1
noise: {model: energy, bound: 0.001}
subsystems:
  left:
    states: [position, speed]
    inputs: [force]
    neighbors: [right]
    weights: {position: 1, force: 0.1}
  right:
    states: [position]
    inputs: [force]
"""


def load(tmp_path, text, encoding="utf-8"):
    path = tmp_path / "network.yaml"
    path.write_bytes(text.encode(encoding))
    return dh.load_network(path)


def test_an_edge_named_at_one_end_holds_for_both(tmp_path):
    network = load(tmp_path, TEXT)
    assert network.graph == {"left": ("right",), "right": ("left",)}
    assert network.structures["left"].Cz.tolist() == [[1, 0, 0, 0], [0, 0, 0, 0.1]]
    assert network.structures["right"].Cz.tolist() == [[1, 0, 0, 0]]


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (TEXT.replace("0.001", "1e-3"), "utf-8"),
        (TEXT.replace("neighbors", "neighbours"), "utf-8"),
        (TEXT.replace("[right]", "right"), "utf-8"),
        (TEXT.replace("\n", "\r\n"), "utf-8-sig"),
        (TEXT, "utf-16"),
        (TEXT, "utf-32"),
        ("---\n" + TEXT.replace("inputs: [force]\n    n", "<<: {inputs: [force]}\n    n"), "utf-8"),
    ],
)
def test_however_it_was_saved(tmp_path, text, encoding):
    assert load(tmp_path, text, encoding).fingerprint == load(tmp_path, TEXT).fingerprint


@pytest.mark.parametrize(
    ("text", "encoding", "line"),
    [
        ("# \u6e29\u5ea6\u3001\n" + TEXT, "cp932", 1),
        (TEXT, "utf-16-le", 1),
        ("# 20 \u00b0C\n" + TEXT, "cp1252", 1),
        ("sample_time: 1\nsubsystems:\n  \u0446\u0435\u0445: {outputs: [x], inputs: [u]}\n", "cp1251", 3),
    ],
)
def test_an_encoding_with_no_mark_is_not_guessed(tmp_path, text, encoding, line):
    with pytest.raises(dh.BadInput, match=rf"network\.yaml: line {line}: .*save the file as UTF-8"):
        load(tmp_path, text, encoding)


def test_names_stay_text(tmp_path):
    network = load(tmp_path, TEXT.replace("left", "01").replace("right", "no").replace("speed", "1e3"))
    assert network.names == ["01", "no"]
    assert network.structures["01"].states == ("position", "1e3")


def test_general_matrices(tmp_path):
    keys = "measured: [1, 0.5]\n    feedthrough: 2\n    performance: {C: {right: [[3]], left: [1, 2]}, D: [[4]]}"
    left = load(tmp_path, TEXT.replace("weights: {position: 1, force: 0.1}", keys)).structures["left"]
    assert (left.C.tolist(), left.D.tolist(), left.Cz.tolist()) == ([[1, 0.5]], [[2]], [[1, 2, 3, 4]])
    listed = load(tmp_path, TEXT.replace("{position: 1, force: 0.1}", "[1, 0.5]")).structures["left"]
    assert listed.Cz.tolist() == [[1, 0, 0, 0], [0, 0.5, 0, 0]]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("weights", "wieghts", "subsystems.left: found the unknown key 'wieghts' (did you mean 'weights'?)"),
        ("sample_time: 0.1", "sample_time: fast", "sample_time: found 'fast', expected a valid number"),
        ("sample_time: 0.1", "sample_time: -1", "sample_time: found '-1', expected greater than"),
        ("sample_time: 0.1", "sample_time: nan", "expected a finite number"),
        ("sample_time: 0.1\n", "", "sample_time: this key is required"),
        ("  right:", "  left:", "line 9: duplicate key 'left'"),
        ("[right]", "[rigth]", "subsystems.left.neighbors: found the unknown subsystem 'rigth'"),
        ("neighbors: [right]", "sensor_weight:", "found no value for 'sensor_weight'"),
        ("[right]", "[left]", "found 'left' itself"),
        (", bound: 0.001", "", "noise: found model energy without 'bound'"),
        ("model: energy, ", "", "found 'bound' with model estimate"),
        ("position: 1,", "place: 1,", "subsystems.left.weights: found the unknown signal 'place'"),
        ("[position, speed]", "[position, position]", "found 'position' 2 time(s)"),
        ("neighbors: [right]", "measured: [[1, 0, 0]]", "measured: found the shape (1, 3), expected"),
        ("neighbors: [right]", "measured: [[1, 0], [2, 0]]", "expected independent ones"),
        ("neighbors: [right]", "measured: [sped]", "did you mean 'speed'"),
        ("neighbors: [right]", "limits: {force: [1, 5]}", "found none for force, whose limits exclude 0"),
        ("neighbors: [right]", "topics: {force: {topic: a, field: 'a b'}}", "expected a field path"),
        ("    states: [position]", "\tstates: [position]", "not tabs"),
        (TEXT, "- 1", "top level: found ['1'], expected a mapping"),
        (TEXT, "a: " + "[" * 40 + "]" * 40, "nested deeper than the limit"),
        (
            TEXT,
            "a0: &a0 [1]\n" + "".join(f"a{i + 1}: &a{i + 1} [*a{i}, *a{i}]\n" for i in range(40)),
            "expands to more",
        ),
    ],
    ids=lambda value: value[:30],
)
def test_a_mistake_gets_one_message(tmp_path, old, new, message):
    with pytest.raises(dh.BadInput) as error:
        load(tmp_path, TEXT.replace(old, new))
    assert str(error.value).startswith(str(tmp_path / "network.yaml"))
    assert message in str(error.value) and "\n" not in str(error.value)


@pytest.mark.parametrize("seed", range(10))
def test_the_tree_spans_any_graph(seed):
    linked = np.triu(np.random.default_rng(seed).random((12, 12)) < 0.15, 1)
    graph = {str(i): [str(j) for j in np.flatnonzero(row)] for i, row in enumerate(linked | linked.T)}
    tree = spanning_tree(graph)
    assert sorted(tree.order) == sorted(graph)
    assert all(tree.order.index(tree.parent[name]) > index for index, name in enumerate(tree.order[:-1]))


def test_the_tree_is_rooted_at_the_centre():
    path = {str(i): [str(j) for j in (i - 1, i + 1) if 0 <= j < 21] for i in range(21)}
    assert spanning_tree(path).order[-1] == "10"


def test_any_name_makes_a_distinct_ros_token():
    tokens = [token(name) for name in ("a b", "a/b", "a_b", "1", "\u00e4", "a__b", "{x}", "b" * 300)]
    assert len(set(tokens)) == len(tokens)
    assert all(text.isidentifier() and text.isascii() and "__" not in text and len(text) < 64 for text in tokens)


@pytest.mark.parametrize("folder", sorted(path.parent.name for path in CONFIG.glob("*/plant.yaml")))
def test_config_holds_what_dhinf_example_writes(folder):
    for file, text in example_texts({"demo": "masses", "ring25": "ring"}.get(folder, folder)).items():
        assert (CONFIG / folder / file).read_text() == text


def a_room(**keys):
    own = {"outputs": ["T"], "inputs": ["heater"]} | keys
    return {"sample_time": 1, "subsystems": {"room": own}}


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (a_room(outputs=[f"T{i}" for i in range(201)]), "states: found 201 entries, expected at most 200$"),
        (a_room(outputs=[]), "states: found 0 entries, expected at least 1$"),
        (a_room(limits={"heater": [1, 2, 3]}), "limits.heater: found 3 entries, expected at most 2$"),
        (a_room(topics={"T": {"topic": "a b"}}), "topic: found 'a b', expected string to match pattern"),
        (a_room(excitation={"amplitude": {"heater": -1}}), r"room\.excitation\.amplitude\.heater: found -1"),
        (a_room(limits={"heater": [50, 90]}, offset=False), "found none for heater, whose limits exclude 0"),
    ],
)
def test_a_mistake_is_told_in_plain_words(keys, message):
    with pytest.raises(dh.BadInput, match=message):
        dh.load_network(keys)


@pytest.mark.parametrize(
    ("limits", "stated", "expected"),
    [([50, 90], {}, 50), ([None, -2], {}, -2), ([-1, None], {}, 0), ([50, 90], {"heater": 70}, 70)],
)
def test_an_input_rests_within_its_limits_for_the_fit_and_for_the_nodes(limits, stated, expected):
    network = dh.load_network(a_room(limits={"heater": limits, "T": [15, 25]}, operating_point=stated))
    assert network.origin_of(("room", "heater")) == stated.get("heater", 0)  # stored sets rest on that
    assert network.subsystems["room"].stated_point(("T", "heater")).tolist() == [0, expected]
    log = dh.log_from_arrays(network, *np.random.default_rng(0).normal(size=(2, 100)))
    fit = fit_subsystem(network, "room", transitions(network, log, "room"), point_from_log=False)
    assert fit.point.tolist() == [0, expected]


def test_limits_that_exclude_zero_need_no_operating_point_but_a_safe_input():
    rng, keys = np.random.default_rng(0), a_room(limits={"heater": [50, 2000]})
    heater, T = rng.uniform(500, 1500, 200), [20.0]
    for power in heater[:-1]:
        T.append(0.9 * T[-1] + 0.002 * power + 0.01 * rng.normal())
    runner = dh.synthesize(keys, dh.log_from_arrays(keys, np.c_[T], np.c_[heater])).runner(keys)
    assert runner.step({"room": {"T": np.mean(T)}})["room"]["heater"] == pytest.approx(1000, rel=0.1)
    with pytest.raises(dh.BadInput, match=r"subsystems\.room\.safe_input: found none for heater"):
        _ = runner.safe_input

"""What `dhinf status` and `dhinf set` make of statuses and of what is typed, and the order of a design's words."""

import re

import pytest
from commands import dhinf, example_arguments
from rich.console import Console

import dhinf_ros as dh
from dhinf_ros._design.search.attempt import Designer
from dhinf_ros._network.assignments import set_points_from
from dhinf_ros._protocol.status import NodeStatus
from dhinf_ros._report.live import LiveView, document_of

OWN = {"outputs": ["x"], "inputs": ["u"], "limits": {"x": [0, 9]}}
NETWORK = dh.load_network({"sample_time": 1, "subsystems": {"[red]a/b": OWN, "c": OWN | {"outputs": ["x", "y=1"]}}})


def test_the_view_plots_each_new_value_and_shows_names_as_they_are():
    view, console = LiveView(NETWORK), Console(width=200, record=True)
    for x in (0.0, 7.0, 7.0, 3.0):
        status = NodeStatus("[red]a/b", "safe", "stop\x1b[2J", outputs={"x": x}, set_point={"x": 2.5})
        picture = view.picture({"[red]a/b": status, "c": None}, plots=True)
    console.print(picture)
    text = console.export_text()
    assert re.search(r"\[red\]a/b +safe +x +3 +2.5 +▁█▄", text) and re.search(r"c +silent", text)
    assert "\x1b" not in text and "c: nothing was heard" in text


def test_a_silent_subsystem_has_the_same_keys():
    heard, silent = document_of({"a": NodeStatus("a", "waiting"), "c": None})["subsystems"].values()
    assert silent == heard | {"phase": "silent"}


def test_set_points_are_found_by_full_or_unique_name():
    assert set_points_from(NETWORK, ["[red]a/b/x=1", "y=1=-2e3"]) == {"[red]a/b": {"x": 1}, "c": {"y=1": -2000}}


@pytest.mark.parametrize(
    ("text", "cause"),
    [("c/x", "VALUE"), ("c/x=hot", "VALUE"), ("x=1", "c/x"), ("c/u=1", "c/x"), ("c/x=10", "9"), ("c/x=nan", "nan")],
)
def test_an_unfit_set_point_is_refused_before_any_is_sent(text, cause):
    with pytest.raises(dh.BadInput, match=cause):
        set_points_from(NETWORK, ["c/x=1", text])


def test_a_result_opens_with_whether_to_use_it(tmp_path):
    network, log = example_arguments("heaters")[0], tmp_path / "log.csv"
    dhinf("simulate", *example_arguments("heaters"), "--out", log, "--samples", 300)
    done = dhinf("synthesize", network, log, "--out", tmp_path / "controller.json", "--report")
    for text in (done.out, (tmp_path / "report.html").read_text()):
        use, behaviour, next_step, gamma = map(text.index, ("ready to use", "stays stable", "Next: ", "gamma = "))
        assert use < behaviour < next_step < gamma


@pytest.mark.parametrize("flags", [[], ["--verbose"]])
def test_iterations_are_shown_only_when_asked_for(tmp_path, flags):
    dhinf("simulate", *example_arguments("three"), "--out", log := tmp_path / "log.csv")
    done = dhinf("synthesize", example_arguments("three")[0], log, "--out", tmp_path / "controller.json", *flags)
    assert done.code == 0 and ("iteration" in done.err) == bool(flags)


@pytest.mark.parametrize("attempts", [0, 1])
def test_ctrl_c_offers_the_best_controller_so_far(tmp_path, monkeypatch, attempts):
    afresh, left = Designer.afresh, iter(range(attempts, -1, -1))

    def interrupted(*given):
        if not next(left):
            raise KeyboardInterrupt
        return afresh(*given)

    monkeypatch.setattr(Designer, "afresh", interrupted)
    network, log, out = example_arguments("heaters")[0], tmp_path / "log.csv", tmp_path / "controller.json"
    dhinf("simulate", *example_arguments("heaters"), "--out", log, "--samples", 300)
    assert dhinf("synthesize", network, log, "--out", out).code == 1 and not out.exists()
    assert dhinf("verify", tmp_path / "controller.so_far.json", network, log).code == (0 if attempts else 2)

"""Replay of recorded runs: whole, cut off, with samples cut out or changed, and with alarms and faults."""

import json

import pytest
from commands import ROOT, dhinf
from cut_bags import BagCopy

from dhinf_ros._report import page

STORED = ROOT / "test"
AGREES = "agree with the noise assumption"
# Each with one of its subsystems.
COMPLETED = [("format1/bag", "s1"), ("format2_lossy/bag", "left"), ("format3/bag", "s2")]


@pytest.fixture
def reports(monkeypatch):
    """What would be drawn, which takes longer than all the checks."""
    reports = []
    monkeypatch.setattr(page, "write_report", lambda report, _: reports.append(report))
    return reports


@pytest.fixture
def copy(tmp_path, reports):
    return lambda stored: BagCopy(STORED / stored, tmp_path)


def replay(bag, *options):
    return dhinf("replay", bag.path, "--report", bag.path.parent / "report.html", *options)


def add_to(message, prefix, amount):
    message.position = message.position + [amount * name.startswith(prefix) for name in message.name]
    return message


@pytest.mark.parametrize(("stored", "name"), COMPLETED)
@pytest.mark.parametrize("phase", ["collecting", "controlling"])
@pytest.mark.parametrize("whose", ["one", "all"])
@pytest.mark.parametrize("cut", [slice(1), slice(3, 4), slice(-1, None), slice(None)], ids=str)
def test_a_completed_run_with_samples_cut_out_fails_and_says_where(copy, stored, name, phase, whose, cut):
    bag = copy(stored)
    samples = [message.header.stamp for _, message in bag.rows(name, phase)[cut]]
    bag.cut([row for row in bag.rows(name if whose == "one" else "%", phase) if row[1].header.stamp in samples])
    result = replay(bag)
    assert result.code == 1 and "the bag is not whole" in result.err
    assert ("experiment" if phase == "collecting" else f"{name} took") in result.err
    assert ("rebuilt from the recorded experiment" in result.out) == (phase == "controlling")


@pytest.mark.parametrize(("topic", "said"), [("s1/sample", "no rows of s1"), ("s1/controller", "controller is absent")])
def test_a_bag_without_one_of_a_nodes_topics_fails(copy, topic, said):
    bag = copy("format3/bag")
    bag.cut(bag.messages(topic))
    result = replay(bag)
    assert result.code == 1 and said in result.err


def test_a_cut_that_leaves_as_many_transitions_as_the_screening_did_is_found(copy):
    bag = copy("format3/playback_bag")
    whole = replay(bag, "--json").json()
    assert whole["verified_on_log"] and whole["noise_assumption_untested"] == ["tank"]
    bag.cut(bag.rows("tank", "collecting")[20:21])
    result = replay(bag)
    assert result.code == 1 and "not the one that tank screened" in result.err


def test_an_interrupted_run_in_which_a_node_skipped_samples_replays(copy):
    bag = copy("format3/interrupted_bag")
    found = replay(bag, "--json").json()
    assert len(bag.rows("left", "collecting")) < len(bag.rows("right", "collecting"))
    assert len(bag.rows("left", "controlling")) < found["steps"] == found["steps_rerun"]
    assert found["missed"] and found["verified_on_log"] and not found["lacks"]


@pytest.mark.parametrize(
    ("whose", "cut", "said"),
    [
        ("%", slice(20, 22), "have gaps where it skipped no sample"),
        ("right", slice(1), "left used 1 message(s) of right"),
        ("%", slice(10, None), "control samples, but the bag holds"),
    ],
)
def test_samples_cut_out_of_an_interrupted_run_are_told_from_those_that_were_skipped(copy, whose, cut, said):
    bag = copy("format3/interrupted_bag")
    bag.cut(bag.rows(whose, "controlling")[cut])
    result = replay(bag)
    assert result.code == 1 and said in result.err


def test_a_run_that_is_cut_off_at_any_message_replays(copy):
    bag = copy("format3/bag")
    for number, _ in bag.messages("")[:0:-3]:
        bag.cut_off_after(number)
        result = replay(bag)
        assert result.code == 0, (number, result.err)
    assert "The bag holds no controller" in result.out


def test_inputs_are_compared_up_to_where_a_run_is_cut_off(copy):
    bag = copy("format3/bag")
    rows = bag.rows("%", "controlling")
    bag.cut_off_after(rows[8][0])
    found = replay(bag, "--json").json()
    assert (found["steps"], found["steps_rerun"]) == (5, 4) and found["input_error"] < 1e-12
    assert "could not be checked on 1 sample(s)" in replay(bag).out

    number, message = rows[6]
    bag.replace(number, add_to(message, "#theta/", 1))
    result = replay(bag)
    assert result.code == 1 and "does not reproduce" in result.err


@pytest.mark.parametrize("column", ["#y0", "#theta/u"])
def test_a_recorded_step_that_is_no_number_is_not_reproduced(copy, column):
    bag = copy("format3/bag")
    number, message = bag.rows("s1", "controlling")[0]
    message.position = message.position.copy()
    message.position[message.name.index(column)] = float("nan")
    bag.replace(number, message)
    result = replay(bag)
    assert result.code == 1 and "does not reproduce" in result.err


def test_a_log_that_does_not_bear_the_certificate_out_exits_3(copy):
    bag = copy("format3/bag")
    number, message = bag.rows("s1", "collecting")[5]
    bag.replace(number, add_to(message, "x", 1))
    result = replay(bag)
    assert result.code == 3 and "does not hold for this log" in result.err
    assert "Certified" not in result.out and "Verified" not in result.out


def test_a_run_that_ended_in_an_alarm_says_so(copy):
    result = replay(copy("format3/alarm_bag"))
    assert result.code == 3 and "ended in an alarm, so the certificate is void (s2: new data contradict" in result.err
    assert AGREES not in result.out and "Certified" not in result.out


def test_an_alarm_that_only_a_status_tells_of_is_found(copy):
    bag = copy("format3/alarm_bag")
    bag.cut([one for one in bag.messages("/controller") if json.loads(one[1].data)["void"]])
    assert [alarm["subsystem"] for alarm in json.loads(replay(bag, "--json").out)["alarms"]] == ["s2"]


@pytest.mark.parametrize(("earlier", "code"), [(False, 3), (True, 0)])
def test_an_alarm_is_told_though_the_data_pass_the_noise_test(copy, earlier, code):
    bag = copy("format3/bag")
    assert AGREES in replay(bag).out
    ((number, message),) = bag.messages("s1/controller")
    bag.insert_copy(number)
    design = json.loads(message.data) | {"void": "the loop oscillates"}
    design["claim"]["gamma"] += earlier
    message.data = json.dumps(design)
    bag.replace(number, message)
    result = replay(bag)
    assert result.code == code and AGREES not in result.out
    assert "had an alarm" in result.out + result.err and "s1: the loop oscillates" in result.out + result.err


def test_a_run_that_ended_in_another_fault_says_so(copy, reports):
    result = replay(copy("format3/fault_bag"))
    assert result.code == 0 and "The run ended in a fault: s2: missed 5 deadlines" in result.out
    assert "missed 5 deadlines" in reports[0].failure


def test_the_fault_of_a_network_in_another_namespace_is_not_this_runs(copy):
    bag = copy("format3/fault_bag")
    for number, message in bag.messages("/diagnostics"):
        message.status[0].hardware_id = message.status[0].hardware_id.replace(" / ", " /other ")
        bag.replace(number, message)
    assert replay(bag, "--json").json()["faults"] == []


def test_a_refused_run_says_what_would_help(copy):
    result = replay(copy("format3/refused_bag"))
    assert result.code == 3 and "times the excitation" in result.err
    assert result.out.count("a fault: mass") == 1 and "holds no controller" in result.out

"""The order of the search, and the record that it leaves. A solve is made to fail where a fall-back needs one."""

import html
import json

import pytest
from commands import dhinf, write_yaml
from networks import hinf_norm

import dhinf_ros as dh
from benchmarks.plants import unlogged
from dhinf_ros._design.offline import design_from_log
from dhinf_ros._design.search.candidates import NO_INTEGRATORS
from dhinf_ros._design.search.search import Search
from dhinf_ros._design.solve import context
from dhinf_ros._design.solve.context import Infeasible
from dhinf_ros._design.solve.methods import request_for
from dhinf_ros._logs.csv.file import write_csv
from dhinf_ros._simulation import examples


@pytest.fixture
def failing(monkeypatch):
    """Call it with a test on a candidate, and the error in which those that pass the test are to end."""
    best = Search.best

    def arrange(is_meant, error):
        def with_failures(search):
            solve = search.solve

            def solve_or_fail(candidate):
                if is_meant(candidate):
                    raise error
                return solve(candidate)

            search.solve = solve_or_fail
            return best(search)

        monkeypatch.setattr(Search, "best", with_failures)

    return arrange


def synthesize(folder, network, log):
    """What the command printed, and the text of its report."""
    write_csv(log, network["sample_time"], folder / "log.csv")
    files = [write_yaml(folder / "n.yaml", network), folder / "log.csv", "--out", folder / "c.json", "--verbose"]
    return dhinf("synthesize", *files, "--report", folder / "r.html"), html.unescape((folder / "r.html").read_text())


def stored_attempts(folder):
    return json.loads((folder / "c.json").read_text())["solve"]["attempts"]


def test_a_first_choice_that_works_is_the_only_attempt_and_no_fall_back(tmp_path):
    case = unlogged.case("unalike", 0)
    done, _ = synthesize(tmp_path, case.network, case.log(800, 0))
    (attempt,) = stored_attempts(tmp_path)
    assert attempt["outcome"] == "chosen" and attempt["gamma"] == dh.load_controller(tmp_path / "c.json").gamma
    assert "Fell back" not in done.out


def test_a_failed_solve_leads_to_the_next_structure_which_is_sound_and_said(tmp_path, failing):
    case = unlogged.case("unalike", 0)
    failing(lambda candidate: candidate.rule.name == "the likeliest memory", dh.SolverFailed("the steps are too short"))
    done, report = synthesize(tmp_path, case.network, case.log(800, 0))
    first, *later = stored_attempts(tmp_path)
    (chosen,) = [attempt for attempt in later if attempt["outcome"] == "chosen"]
    controller = dh.load_controller(tmp_path / "c.json")
    assert (first["outcome"], first["cause"]) == ("undecided", "the steps are too short")
    assert not controller.premise_refuted and case.gains(controller)[0] < controller.gamma == chosen["gamma"]
    assert f"Fell back on: {chosen['structure']}. Why: the solver failed on the likeliest memory." in done.out
    assert "the steps are too short" in report and all(attempt["structure"] in report for attempt in later)


def test_an_approximate_result_and_a_refusal_are_told_in_plain_words(tmp_path, failing):
    case = unlogged.case("unalike", 0)
    network, plant = examples.three()
    plant["s1"]["A"]["s1"] = [[1.05]]
    with pytest.raises(dh.NoCertificate, match=r"for every model that fits the log; blocked at s1"):
        dh.synthesize_from_model(network, plant | {name: own | {"B": [[0.0]]} for name, own in plant.items()})
    failing(lambda candidate: candidate.share == 1, Infeasible("made to fail"))
    done, _ = synthesize(tmp_path, case.network, case.log(800, 0))
    said = done.out + done.err
    assert "an approximate result. Why:" in said and "only the models near the best fit" in said


def test_the_report_of_a_refusal_lists_what_was_tried(tmp_path, failing):
    case = unlogged.case("unalike", 0)
    failing(lambda candidate: True, Infeasible("made to fail"))
    done, report = synthesize(tmp_path, case.network, case.log(800, 0))
    assert done.code == 3 and "a memory of one order more" in report and report.count("made to fail") > 3


@pytest.mark.parametrize("is_change", [False, True])
def test_a_first_design_and_a_change_alike_give_up_integrators_that_have_no_solution(failing, is_change):
    (three, small), (network, plant) = examples.heaters(3), examples.heaters(4)
    for keys in (three, network):
        keys["margin"] = 0
        for own in keys["subsystems"].values() if is_change else ():
            own["gains"] = "least_gamma"  # shaped ones would give way to a full design
    previous = dh.synthesize(three, dh.simulate(three, small, samples=600)) if is_change else None
    log = dh.simulate(network, plant, samples=600)
    failing(lambda candidate: candidate.weights != NO_INTEGRATORS, Infeasible("made to fail"))
    controller = dh.synthesize(network, log, previous=previous)
    (chosen,) = [attempt for attempt in controller._record.solve.attempts if attempt.outcome == "chosen"]
    assert (chosen.weights, chosen.keeps) == (NO_INTEGRATORS, is_change)
    assert not controller._record.parts["heater4"].tuned.get("integral")
    assert not controller.premise_refuted and hinf_norm(controller.closed_loop(plant)) < controller.gamma


def test_a_margin_that_has_no_solution_gives_way_to_a_smaller_one(tmp_path, failing):
    network, plant = examples.heaters(2)
    failing(lambda candidate: candidate.margin > 0.3, Infeasible("made to fail"))
    done, _ = synthesize(tmp_path, network, dh.simulate(network, plant, samples=800))
    outcomes = [(attempt["margin"], attempt["outcome"]) for attempt in stored_attempts(tmp_path)]
    assert outcomes[-3:] == [(0, "passed over"), (0.5, "infeasible"), (0.25, "chosen")]
    assert "Fell back on: a margin of 0.25. Why: no controller is proven for a margin of 0.5." in done.out


def test_advice_does_not_depend_on_how_slow_the_machine_is(tmp_path, monkeypatch):
    case = unlogged.case("quantised", 0)
    case.B, case.quantum, case.hold = case.B / 4, 0, 10
    network, log = case.network | {"noise": {"correlated": "widen"}}, case.log(100, 0)
    quick = synthesize(tmp_path, network, log)[0]
    minutes = iter(range(0, 10**9, 60))
    for clock in ("monotonic", "perf_counter", "process_time"):
        monkeypatch.setattr(f"time.{clock}", lambda: float(next(minutes)))
    slow = synthesize(tmp_path, network, log)[0]
    advice = [done.err.partition("What would help")[2] for done in (quick, slow)]
    assert "`correlated: prefer_widen` gives gamma" in advice[0] and advice[1] == advice[0]


def test_a_long_search_says_beforehand_how_long_it_may_take(monkeypatch):
    monkeypatch.setattr(context, "_LONG_SECONDS", 0.0)
    keys, plant = examples.heaters(2)
    network, heard = dh.load_network(keys), []
    log = dh.simulate(network, plant, samples=600)
    design_from_log(network, log, request_for(network), listener=heard.append)
    first = next(step for step in heard if step.notice or step.iteration)
    assert first.stage.startswith("tuning (about")
    assert "if this attempt succeeds, and up to" in first.notice and "fewer `neighbors`" in first.notice

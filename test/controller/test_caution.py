"""A running loop whose plant is not the one that was logged, or whose load never rests."""

import json
import warnings
from functools import cache

import control
import numpy as np
import pytest

import dhinf_ros as dh
from dhinf_ros._controller.detuning import DELAYS
from dhinf_ros._controller.file.writing import digest_of
from dhinf_ros._controller.loops.closed_loop import model_of_parts, on_logged_states
from dhinf_ros._controller.runtime.watch.effect import Signals, measured_effect

NAMES = ("a", "b", "c")
A = np.array([[0.9, 0.04, 0.0], [0.04, 0.85, 0.04], [0.0, 0.04, 0.92]])
NOISE, LIMIT, SAFE = 0.005, 2.0, 0.1


def network(**runtime):
    own = {"outputs": ["y"], "inputs": ["u"], "limits": {"u": [-LIMIT, LIMIT]}, "set_point": {"y": 0}}
    own["safe_input"] = {"u": SAFE}
    subsystems = {name: own | {"neighbors": list(NAMES[:place][-1:])} for place, name in enumerate(NAMES)}
    return {"sample_time": 1, "tuning": "auto", "runtime": runtime, "subsystems": subsystems}


@cache
def controller():
    rng = np.random.default_rng(0)
    u = np.repeat(rng.uniform(-1, 1, (150, 3)), 4, axis=0)
    y = np.zeros(u.shape)
    for k in range(1, len(u)):
        y[k] = A @ y[k - 1] + 0.3 * u[k - 1] + NOISE * rng.normal(size=3)
    return dh.synthesize(network(), dh.log_from_arrays(network(), y, u))


class Run:
    """`acts` gives what acts of the first input, from the sample's number and the commands so far."""

    def __init__(self, acts, samples=400, design=None, **runtime):
        self.runner = (design or controller()).runner(network(**runtime))
        rng, y = np.random.default_rng(1), np.zeros(3)
        outputs, commands, self.warnings, self.levels, probes = [], [], [], [], []
        regulators = self.runner._all.regulators.values()
        with warnings.catch_warnings(record=True) as self.raised:
            warnings.simplefilter("always")
            for k in range(samples):
                said = self.runner.step({name: {"y": value} for name, value in zip(NAMES, y, strict=True)})
                commands.append([said[name]["u"] for name in NAMES])
                outputs.append(y)
                self.warnings.append(" ".join(self.runner.warnings))
                self.levels.append([one.detuner.level for one in regulators])
                probes.append([one.probe.added.item() for one in regulators])
                u = [acts(k, [row[0] for row in commands[-8:]]), *commands[-1][1:]]
                y = A @ y + 0.3 * np.array(u) + NOISE * rng.normal(size=3)
        self.y, self.u, self.probes = np.array(outputs), np.array(commands), np.array(probes)

    @property
    def error(self):
        return np.abs(self.y[-80:]).mean()


def changed(gain=1.0, delay=0, until=np.inf, load=0.3):
    return lambda k, u: (gain * u[-1 - delay] if 50 <= k < until else u[-1]) + load * (k >= 20)


@cache
def sound():
    return Run(changed())


def test_a_step_load_raises_no_doubt():
    assert not sound().probes.any() and not np.any(sound().levels) and not sound().runner.alarm


@pytest.mark.parametrize(("gain", "delay"), [(5, 0), (8, 0), (2, 2), (1, 6)])
def test_a_plant_that_makes_the_loop_swing_costs_only_performance(gain, delay):
    assert Run(changed(gain, delay), on_model_change="warn").error > 10 * sound().error
    run = Run(changed(gain, delay))
    assert not run.runner.alarm and not run.raised and run.error < 4 * sound().error
    assert "a: it is cautious" in run.warnings[-1] and np.abs(run.probes).max() <= 0.12 * 2 * LIMIT
    found = run.runner._all.regulators["a"].watch.monitor._trust.found
    assert abs(found.gains - gain) < 3 * found.errors and found.delay == delay


def test_neighbours_change_in_one_sample_and_others_a_sample_later():
    levels = np.array(Run(changed(5), samples=120).levels)
    first = (levels > 0).argmax(axis=0)
    assert first.min() > 50 and np.abs(np.diff(first)).max() <= 1 and (np.diff(first) == 0).any()
    assert len(set(levels[-1])) == 1


def test_the_full_controller_returns_with_no_bump_once_the_model_is_borne_out():
    run = Run(changed(5, until=130), samples=500)
    back = np.flatnonzero(np.diff(np.array(run.levels)[:, 0]) < 0)[-1] + 1
    assert back > 130 and run.levels[-1] == [0, 0, 0] and "cautious" not in run.warnings[-1]
    assert np.abs(np.diff((run.u - run.probes)[back - 1 : back + 1, 0])) < 0.03
    assert run.error == pytest.approx(sound().error, rel=0.3)


@pytest.mark.parametrize("probe", [True, False])
@pytest.mark.parametrize(("gain", "cause"), [(-1, "a/u acts in reverse"), (0, "a/u has no effect")])
def test_a_runner_whose_actuator_is_lost_returns_the_safe_input(gain, cause, probe):
    run = Run(changed(gain), samples=150, probe=probe)
    assert cause in run.runner.alarm and [one.category for one in run.raised] == [RuntimeWarning]
    assert (run.u[-50:] == SAFE).all() and run.probes.any() == probe
    with pytest.raises(dh.DhinfError, match="has stopped"):
        run.runner.set_point({"a": {"y": 1}})


def test_safe_stops_for_a_swing_and_warn_changes_nothing():
    stopped, warned = (Run(changed(5), samples=150, on_model_change=action) for action in ("safe", "warn"))
    assert "swings" in stopped.runner.alarm and (stopped.u[-50:] == SAFE).all()
    assert "swings" in warned.runner.alarm and np.ptp(warned.u[-50:, 0]) > LIMIT
    assert not warned.probes.any() and not np.any(warned.levels)


@pytest.mark.parametrize("period", [6, 15, 60, 200])
def test_a_load_that_swings_is_no_fault(period):
    def acts(k, u):
        return u[-1] + np.sin(2 * np.pi * k / period)

    run = Run(acts)
    assert not run.runner.alarm and run.error < 1.3 * Run(acts, on_model_change="warn").error


def with_cautions(edit, tmp_path):
    controller().save(tmp_path / "c.json")
    document = json.loads((tmp_path / "c.json").read_text())
    for part in document["subsystems"].values():
        assert "no proof" in part["caution"]["standing"]
        edit(part)
    document["digest"] = digest_of({key: value for key, value in document.items() if key not in ("digest", "solve")})
    (tmp_path / "c.json").write_text(json.dumps(document))
    return dh.load_controller(tmp_path / "c.json")


def test_a_file_with_no_levels_gets_them_when_it_runs(tmp_path):
    run = Run(changed(5), 250, with_cautions(lambda part: part.pop("caution"), tmp_path))
    assert not run.runner.alarm and run.levels[-1][0] > 0 and run.error < 4 * sound().error


def test_a_plant_beyond_the_slowest_level_is_stopped(tmp_path):
    design = with_cautions(lambda part: part["caution"].update(levels=part["caution"]["levels"][:2]), tmp_path)
    assert "swings without end" in Run(changed(10), 400, design).runner.alarm


def test_a_command_that_the_plant_outruns_is_drawn_back_at_once():
    run = Run(changed(-3), samples=100, probe=False)
    assert "a/u acts in reverse" in run.runner.alarm and np.sum(np.abs(run.u[:, 0]) == LIMIT) <= 6


def test_a_load_beyond_the_actuator_is_no_fault():
    run = Run(lambda k, u: u[-1] + 3 * LIMIT * (50 <= k < 200), samples=600)
    assert not run.runner.alarm and run.error < 2 * sound().error


@pytest.mark.parametrize("delay", [0, 1, 3])
def test_the_stable_gains_are_those_of_python_control(delay):
    parts = controller()._record.parts
    model, theta = model_of_parts(parts), on_logged_states(parts)
    order = len(theta) - 3
    law = control.ss(theta[:order, :order], theta[:order, order:], theta[order:, :order], theta[order:, order:], True)
    late = control.ss(control.tf([1], [1] + [0] * delay, True))

    def is_stable(gain):
        for changed_inputs in [(0,), (1,), (2,), (0, 1, 2)]:
            actuators = [gain * late if one in changed_inputs else control.ss([], [], [], 1, True) for one in range(3)]
            plant = control.ss(model.A, model.B, model.C, 0, True) * control.append(*actuators)
            if np.abs(control.feedback(plant, law, sign=1).poles()).max() >= 1:
                return False
        return True

    most = parts["a"].caution.levels[0].most_gain(delay)
    assert is_stable(most) and not is_stable(1.2 * most)


@pytest.mark.parametrize("seed", range(10))
def test_the_probe_measures_an_actuator_under_a_load_that_feedback_cancels(seed):
    rng, rows = np.random.default_rng(seed), 80 + max(DELAYS)
    gain, delay = rng.choice([-1, 0.5, 1, 3]), rng.choice([0, 2])
    load = 30 * np.sin(np.arange(rows) / rng.uniform(3, 30))
    probe = rng.choice([-4.0, 4.0], rows)
    effects = probe - load
    residuals = gain * np.roll(effects, delay) - effects + load + rng.normal(size=rows)
    found = measured_effect(Signals(residuals[-80:, None], effects[:, None, None], probe[:, None, None]))
    assert found.delay == delay and abs(found.gains - gain) < 4 * found.errors < 1

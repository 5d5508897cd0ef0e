"""A ring of heaters with unlogged states changes under control, over real DDS."""

import contextlib
import json
import re
import sys

import pytest
import ring_testbed
from commands import DHINF, ROOT, UNHURRIED, Background, dhinf, needs_ros, run, truth, wait_for, write_yaml
from networks import hinf_norm

import dhinf_ros as dh

SAMPLES = 400


def ring_files(ring, set_point, weak):
    subsystems, plant = {}, {}
    noise = {"kind": "gaussian", "bound": ring_testbed.PROCESS_NOISE, "sensor": ring_testbed.SENSOR_NOISE}
    for number in sorted(ring):
        name, others = f"h{number}", [f"h{other}" for other in ring_testbed.neighbors(ring, number)]
        keeps, strength, lag = ring_testbed.model(number)
        strength *= ring_testbed.WEAK if number in weak else 1
        A = {name: [[keeps, 0], [1 - lag, lag]]} | {other: [[ring_testbed.COUPLING, 0], [0, 0]] for other in others}
        plant[name] = {"A": A, "B": [[strength], [0]], "C": [[0, 1]], "noise": noise}
        subsystems[name] = {
            "outputs": ["t"],
            "inputs": ["q"],
            "neighbors": others,
            "weights": {"t": 1, "q": 0.3},
            "limits": {"q": [-50, 50]},
            "operating_point": {"t": 0, "q": 0},
            "set_point": {"t": set_point},
            "safe_input": {"q": -1},
            "excitation": {"kind": "binary", "amplitude": 20, "bandwidth": 0.08},
            "topics": {signal: {"topic": f"/{name}/{signal}"} for signal in "tq"},
        }
    runtime = UNHURRIED | {"state_timeout": 1000, "on_model_change": "warn", "deadline": 0.9}
    return {"sample_time": ring_testbed.SAMPLE_TIME, "runtime": runtime, "subsystems": subsystems}, plant


class Site:
    """The testbed, and the machines around it."""

    def __init__(self, folder, stack):
        self.folder = folder
        self.stack = stack
        self.files = 0

    def rebuild(self, ring, set_point=0, weak=()):
        (self.folder / "new_ring").write_text(json.dumps([ring, weak]))
        (self.folder / "new_ring").replace(self.folder / "ring")
        self.files += 1
        keys, self.plant = ring_files(ring, set_point, weak)
        self.network = write_yaml(self.folder / f"network{self.files}.yaml", keys)

    def hurry(self, wanted=True):
        if wanted:
            (self.folder / "hurry").touch()
        else:
            (self.folder / "hurry").unlink(missing_ok=True)

    def start(self, label, *command):
        return self.stack.enter_context(Background(self.folder / f"{label}.txt", command))

    def machine(self, label, *more):
        options = ["--out", self.folder / label, "--use-sim-time", "--samples", SAMPLES, *more]
        return self.start(label, *DHINF, "up", self.network, *options)

    def under_control(self, processes):
        """Start the testbed, and the main machine on a saved controller. Return that machine and controller."""
        first = dh.synthesize(self.network, dh.simulate(self.network, self.plant, samples=SAMPLES))
        first.save(self.folder / "first.json")
        self.start("testbed", sys.executable, ROOT / "test" / "support" / "ring_testbed.py", self.folder)
        main = self.machine("main", "--controller", self.folder / "first.json", "--processes", processes)
        main.expect("all nodes are up", 120)
        assert run("enable", self.network).code == 0
        main.expect("controlling", 120)
        return main, first

    def finish(self, main):
        """End the run, which must have had no fault and no missed sample, and replay its last controller."""
        since = len(truth(self.folder))
        self.hurry()
        wait_for(lambda: len(truth(self.folder)) > since + 50, "50 samples")
        assert "fault" not in main.output
        self.last = truth(self.folder)[-1]
        main.process.terminate()
        assert main.process.wait(120) == 0, main.output
        assert json.loads((self.folder / "main" / "summary.json").read_text())["missed"] == 0
        replayed = dhinf("replay", self.folder / "main", "--json").json()
        assert replayed["steps_rerun"] >= 40 and replayed["input_error"] < 1e-9
        return replayed

    def change(self, main, before, *command):
        """Return the controller that the recorder then holds, once the true plant has confirmed its gamma."""
        verified = main.output.count("certificate verified")
        changing = self.start(f"change{verified}", *DHINF, *command, self.network, "--timeout", 60)

        def has_ended():
            """Only the experiment and the wait for the switch are counted in samples."""
            stages = re.findall(r"^(exciting|solving|armed|every node has switched):", changing.output, re.MULTILINE)
            self.hurry(stages[-1:] in (["exciting"], ["armed"]))
            return changing.process.poll() is not None

        wait_for(has_ended, lambda: f"end of\n{changing.output}", 600)
        assert changing.process.returncode == 0, changing.output + main.output
        main.expect("certificate verified", count=verified + 1)
        assert dhinf("verify", self.folder / "main" / "controller.json", self.network).code == 0
        after = dh.load_controller(self.folder / "main" / "controller.json")
        assert hinf_norm(after.closed_loop(self.plant)) < after.gamma
        assert all(part.structure.memory.bank.order for part in after._record.parts.values())
        for name in after.kept:
            assert after._record.parts[name].theta.tobytes() == before._record.parts[name].theta.tobytes()
        return after


@needs_ros
def test_a_heater_that_has_grown_weak_is_learned_with_no_stop(tmp_path, domain):
    with contextlib.ExitStack() as stack:
        site = Site(tmp_path, stack)
        site.rebuild([0, 1, 2], set_point=10)
        main, first = site.under_control(processes=1)
        site.hurry()
        wait_for(lambda: truth(tmp_path)[-1]["sensed"][1] > 9.5, "set point")
        assert "void" not in main.output
        site.rebuild([0, 1, 2], set_point=10, weak=[1])
        main.expect("h1: the model's error is far above the noise")
        after = site.change(main, first, "redesign", "--keep-control")
        assert site.finish(main)["gamma"] == after.gamma
    fresh = dh.synthesize(site.network, dh.simulate(site.network, site.plant, samples=SAMPLES))
    gains = [hinf_norm(controller.closed_loop(site.plant)) for controller in (first, after, fresh)]
    print(gains, first.gamma, after.gamma, fresh.gamma)
    assert gains[1] < 1.1 * gains[2]
    assert dh.load_controller(tmp_path / "main" / "earlier" / "1" / "controller.json").gamma == first.gamma


@needs_ros
@pytest.mark.timeout(600)
def test_a_ring_with_memory_gains_a_node_and_loses_two(tmp_path, domain):
    with contextlib.ExitStack() as stack:
        site = Site(tmp_path, stack)
        site.rebuild(list(range(6)))
        main, first = site.under_control(processes=1)

        site.rebuild(list(range(7)))
        joiner = site.machine("joiner", "--only", "h6")
        grown = site.change(main, first, "reconfigure")
        assert "h6" in grown.subsystems and grown._record.solve.change.relearned == ["h0", "h5", "h6"]

        site.rebuild([number for number in range(7) if number != 3])
        shrunk = site.change(main, grown, "reconfigure")
        assert "h3" not in shrunk.subsystems and shrunk._record.solve.change.relearned == ["h2", "h4"]

        site.rebuild([0, 1, 2, 4, 5])
        last = site.change(main, shrunk, "reconfigure")
        assert site.finish(main)["gamma"] == last.gamma
        joiner.process.terminate()
        assert joiner.process.wait(120) == 0, joiner.output
        assert json.loads(dhinf("replay", tmp_path / "joiner", "--json").out)["gamma"] == shrunk.gamma
    assert site.last["power"][3] == -1
    kept = sorted(tmp_path.glob("main/earlier/*/controller.json"))
    assert [dh.load_controller(path).gamma for path in kept] == [first.gamma, grown.gamma, shrunk.gamma]
    # That bag ends after the second physical change, which its replay may rightly hold against the certificate.
    earlier = json.loads(dhinf("replay", kept[-1].parent, "--json").out)
    assert earlier["gamma"] == shrunk.gamma and earlier["steps_rerun"] and earlier["input_error"] < 1e-9
    print(first.gamma, grown.gamma, len(grown.kept), shrunk.gamma, len(shrunk.kept))

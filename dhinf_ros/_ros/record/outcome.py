"""Following a run from its nodes' status: the lines on the terminal, and the files at its end."""

import contextlib
import json
import statistics
import sys
import time
from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from dhinf_ros._controller.file.writing import write_controller
from dhinf_ros._controller.local import NetworkController
from dhinf_ros._controller.proof.checks import verify_controller
from dhinf_ros._errors import BadInput, DhinfError, NoCertificate
from dhinf_ros._files import write_text
from dhinf_ros._logs.bags.gaps import spans_of
from dhinf_ros._logs.bags.retention import Retention
from dhinf_ros._network.plant import load_plant
from dhinf_ros._protocol.change.node_change import UNPROVEN
from dhinf_ros._protocol.design import NodeDesign, assembled
from dhinf_ros._protocol.status import NodeStatus
from dhinf_ros._protocol.transport.messages import FINISHED, Order
from dhinf_ros._report import words
from dhinf_ros._report.traces import Trace
from dhinf_ros._ros.launch.options import DEFAULT_STEPS
from dhinf_ros._ros.record.folder import CONTROLLER, SUMMARY, archive_controller
from dhinf_ros._ros.run import Run
from dhinf_ros._simulation.gain_meter import gain_from_rest

_REMINDER_PERIOD = 5.0
_QUIET = 60.0  # seconds in which a warning that comes and goes is not repeated
_SAMPLES_A_LINE = 150
_MOST_MEASURED = 50_000  # node samples of a second closed loop, which take a few seconds
_STREAM = 4  # changes in a row


class Outcome:
    """What the recorder knows of the run. `measurement` is a simulated plant's result."""

    def __init__(self, run: Run) -> None:
        self._run = run
        self._names = run.network.names
        self._plant = load_plant(run.plant, run.network.structures) if run.plant else None
        self._began = time.monotonic()
        self._hardware = run.settings.on_hardware
        self._standings: dict[str, str] = {}
        self._statuses: dict[str, NodeStatus] = {}
        self._designs: dict[str, NodeDesign] = {}
        self._controller: NetworkController | None = None
        self._order = Order()
        self._phase_times: dict[str, float] = {}
        self._reached: dict[str, set[str]] = defaultdict(set)
        self._last: dict[str, object] = {}
        self._changes: dict[str, int] = {}
        self._quiet_until: dict[tuple[str, str], float] = {}
        self._reminded = self._began
        self._failure: DhinfError | None = None
        self._unwritten: DhinfError | None = None
        self.measurement: dict[str, Any] | None = None

    def say(self, text: str, about: str = "", key: object = None) -> None:
        """A line `about` something is left out if its key, or else its text, has not changed."""
        if not about or self._last.get(about) != (key or text):
            self._last[about] = key or text
            self._print(f"[{time.monotonic() - self._began:6.1f} s] {text}")

    def follow(self, run: Run) -> None:
        """The nodes are switching to this run's network."""
        self._run = run
        self._names = run.network.names
        self._statuses = {name: status for name, status in self._statuses.items() if name in self._names}
        self._standings = {}
        self._designs = {}
        self._controller = None

    def _print(self, text: str, error: bool = False) -> None:
        if error or not self._run.quiet:
            with contextlib.suppress(OSError):  # a closed terminal must not cost the files
                print(text, file=sys.stderr if error else sys.stdout, flush=True)

    def note_status(self, status: NodeStatus) -> None:
        """Take a node's diagnostics, and say what is new in them."""
        name = status.subsystem
        earlier = self._statuses.get(name) or NodeStatus(name, status.phase)
        self._statuses[name] = status
        if status.model:
            self._standings[name] = status.model
        if status.epoch > self._order.epoch:
            self._order = Order(status.epoch, status.code, status.cause)
            self.say(("fault: " if status.code else "") + status.cause, "order")
            self._reached.clear()
        if status.epoch == self._order.epoch:
            self._note_phase(name, status.phase)
        if status.gamma_so_far is not None and self._run.verbose:
            line = f"  {status.stage} iteration {status.iteration:2}: gamma {status.gamma_so_far:.5g}"
            self.say(line, "solver", (status.stage, f"{status.gamma_so_far:.4g}"))
        elif status.stage:
            self.say(f"  {status.stage}", "stage")
        if status.collected and status.to_collect and name == self._run.local[0]:
            progress = words.progress_of_experiment(status.collected, status.to_collect, self._run.network.sample_time)
            self.say(f"  {progress}", "experiment", status.collected // _SAMPLES_A_LINE + 1)
        if (change := status.revision) and name == self._run.local[0]:
            self.say(": ".join(filter(None, ["change", change.stage, change.detail])), "revision")
        for warning in status.warnings:
            if status.revision and warning in UNPROVEN.values():
                self.say(f"warning: {warning}", "unproven", status.revision.number)
            elif warning not in earlier.warnings and time.monotonic() > self._quiet_until.get((name, warning), 0):
                now = time.monotonic()
                self._quiet_until = {key: until for key, until in self._quiet_until.items() if until > now}
                self._quiet_until[name, warning] = now + _QUIET
                self.say(f"warning: {name}: {warning}")
        if status.on_trajectory:
            self.say(f"{name}: on a trajectory", f"set point of {name}")
        else:
            self._note_set_point(name, earlier.set_point, status.set_point)
        if status.saturated:
            self.say(f"{name} reached an input limit, which is outside the certificate", f"saturation of {name}")
        if status.void and not earlier.void:
            self.say(f"{name}: the certificate is void, as the monitor has found the plant changed")
        if status.lacking and time.monotonic() > self._reminded + _REMINDER_PERIOD:
            self._reminded = time.monotonic()
            self.say(f"{name}: {status.lacking}", f"lack of {name}")

    def _note_set_point(self, name: str, before: dict[str, float], now: dict[str, float]) -> None:
        """One that keeps changing is told of once, and again when it has come to rest."""
        # In a large simulation, a line for each node's first set point would bury the rest.
        if not now or (self._run.is_large_simulation and not before):
            return
        changes = self._changes[name] = self._changes.get(name, 0) + 1 if now != before else 0
        if changes >= _STREAM:
            self.say(f"{name}: the set point is moving", f"set point of {name}")
        elif changes or f"set point of {name}" in self._last:
            values = ", ".join(f"{state} = {value:g}" for state, value in now.items())
            self.say(f"{name}: set point {values}", f"set point of {name}")

    def _note_phase(self, name: str, phase: str) -> None:
        """One node's news may come long after another's, so a phase counts once each has told of it."""
        self._reached[phase].add(name)
        if len(self._reached[phase]) < len(self._names):
            return
        settings = self._run.settings
        self._phase_times.setdefault(phase, round(time.monotonic() - self._began, 3))
        awaits_operator = self._hardware and not self._order.active
        is_approximate = any(status.verdict == "approximate" for status in self._statuses.values())
        doing = {
            "waiting": "all nodes are up" + ("; nothing is commanded until `dhinf enable`" if awaits_operator else ""),
            "collecting": "the excitation finds its size within the bands"
            if settings.open_ended
            else f"each node logs {settings.samples} transitions",
            "solving": "the nodes solve and check their LMIs, exchanging scale variables",
            "armed": "the approximate controller is checked" if is_approximate else "every node's certificate holds",
            "controlling": f"for {settings.steps} samples" if settings.steps else "until stopped",
            "safe": "every node sends its safe input" if settings.actuates else "the log is played",
        }
        self.say(f"{phase}: {doing[phase]}", "phase", (phase, self._order.epoch if phase != "safe" else 0))
        if awaits_operator:
            for line in words.safe_inputs(self._run.network):
                self.say(line, line)
            expected = {status.on_enable for status in self._statuses.values()} - {None}
            self.say(f"on `dhinf enable`, {'; '.join(sorted(map(str, expected)))}", "on enable")

    def note_design(self, name: str, design: NodeDesign) -> None:
        """Take a node's design. Once all are of one controller, verify and save that."""
        self._designs[name] = design
        if len(self._designs) < len(self._names):
            return
        controller = assembled({name: self._designs[name] for name in self._names})
        if controller and self._last.get("certificate") != design.identity:
            try:
                verify_controller(controller)
            except DhinfError as error:
                self._failure = error
                raise
            self._controller = controller
            with self._writing():
                if copy := archive_controller(self._run.out):
                    self.say(f"the earlier controller is kept as {copy}")
                write_controller(controller, self._run.out / CONTROLLER)
            gamma, is_approximate = controller.claim.gamma, controller.verdict.premise_refuted
            verdict = "approximate controller, with no confidence level" if is_approximate else "certificate verified"
            self.say(f"{verdict}: gamma = {gamma:g}", "certificate", design.identity)
            lines = [*words.prediction_lines(controller), *words.change_in_words(controller)]
            for line in lines if self._hardware else ():  # a simulation soon ends with its whole account
                self._print(line)

    @contextlib.contextmanager
    def _writing(self) -> Iterator[None]:
        """A file that cannot be written stops nothing, but the run ends with that error."""
        try:
            yield
        except BadInput as error:
            self._unwritten = self._unwritten or DhinfError(str(error))
            self.say(f"warning: {error}")

    @property
    def _finished(self) -> bool:
        return self._order.cause.startswith(FINISHED)

    def over(self) -> bool:
        """Hardware goes on after a fault or a stop, since the operator may enable it again."""
        return self._finished or (not self._hardware and self._order.epoch > 0 and not self._order.active)

    def complete(self) -> bool:
        """Whether all the last news is in."""
        if len(self._statuses) < len(self._names) or any(
            status.epoch != self._order.epoch for status in self._statuses.values()
        ):
            return False
        if not self._finished or self._run.settings.analyze:
            return True
        return self._controller is not None and (self.measurement is not None or not self._run.plant)

    def _measured_gain(self) -> tuple[float | None, int | None]:
        """With its samples: the plant's own figure, or that of a second loop where the run was not one from rest."""
        network = self._run.network
        settings = self._run.settings
        controller = self._controller
        if not (controller and self._plant and self.measurement and settings.steps) or controller.solve.switch:
            return None, None
        for name, part in controller.parts.items():
            stated = network.subsystems[name].stated_point(part.structure.states + part.structure.inputs)
            if not np.array_equal(part.point, stated):  # a deployed controller that the plant does not rest under
                return None, None
        has_set_point = any(own.keys.set_point for own in network.subsystems.values())
        # The plant node knows only the network file's z.
        has_own_weights = any(part.tuned for part in controller.parts.values())
        if settings.unbroken or has_set_point or has_own_weights:
            steps = min(settings.steps, max(_MOST_MEASURED // len(self._names), DEFAULT_STEPS))
            return gain_from_rest(network, self._plant, controller, steps, settings.seed, settings.loss), steps
        return self.measurement["measured_gain"], settings.steps

    def summary(self) -> dict[str, Any]:
        """The content of summary.json."""
        statuses = list(self._statuses.values())
        controller = self._controller
        medians = [status.latency_median for status in statuses if status.latency_median is not None]
        analysis = next((status.analysis_gamma for status in statuses if status.analysis_gamma is not None), None)
        measurement = self.measurement or {} if self._finished else {}
        estimated = self._run.network.estimated
        gain, measured_steps = self._measured_gain() if measurement else (None, None)
        return {
            "format": 1,
            "outcome": "completed" if self._finished else "failed" if self._order.code else "stopped",
            "cause": self._order.cause.removeprefix(FINISHED),
            "mode": self._run.settings.mode,
            "method": controller and controller.claim.method,
            "gamma": controller.claim.gamma if controller else analysis,
            "gamma_lossy": controller and controller.claim.gamma_lossy,
            "gamma_margin": controller and controller.claim.gamma_margin,
            "richer_gain": controller and controller.claim.richer_gain,
            "premise_refuted": controller and controller.verdict.premise_refuted,
            "guarantee": controller.verdict.guarantee
            if controller
            else analysis and ("statistical" if estimated else "deterministic"),
            "measured_gain": gain,
            "measured_steps": measured_steps,
            "unlogged_states": self._plant is not None and any(true.C is not None for true in self._plant.values()),
            "steps": min((status.steps for status in statuses), default=0),
            "missed": sum(status.misses for status in statuses) + measurement.get("late_commands", 0),
            "simulator_slips": measurement.get("slips"),
            "saturated": sum(status.saturated for status in statuses),
            "glitches": sum(status.glitches for status in statuses),
            "cautious": sum(status.cautious for status in statuses),
            "model": self._standings,
            "void": [name for name, status in self._statuses.items() if status.void],
            "latency_median": statistics.median(medians) if medians else None,
            "latency_p99": max(status.latency_p99 or 0.0 for status in statuses) if medians else None,
            "solve_time": max((status.solve_time or 0.0 for status in statuses), default=0.0),
            "phase_times": self._phase_times,
        }

    def conclude(self, retention: Retention, traces: Mapping[str, Trace]) -> int:
        """Write summary.json and report.html, say what happened, and return the exit code."""
        from dhinf_ros._report.page import write_run_report  # matplotlib is slow to import
        from dhinf_ros._report.preview import account_of

        summary = self.summary()
        summary["dropped"] = spans_of(retention.gaps)
        out = self._run.out
        controller = self._controller
        with self._writing():
            write_text(out / SUMMARY, json.dumps(summary, indent=1) + "\n")
        lines = []
        if controller:
            again = f"Next: read {out / 'report.html'}; `--controller {out / CONTROLLER}` runs it with no experiment."
            account, cautions = account_of(self._run.network, controller, again, self._run.verbose)
            lines += [*account, *words.change_in_words(controller), *cautions, ""]
        if self._run.settings.analyze and self._finished:
            lines.append(words.analysis_verdict(summary["guarantee"], words.gain_claim(summary["gamma"])))
        self._print("\n".join(["", *lines, *words.measured(summary)]))
        with self._writing():
            write_run_report(out / "bag", out / "report.html", summary, traces, retention.excerpt())
        if not self._unwritten:
            files = "controller.json, summary.json" if controller else "summary.json"
            self._print(f"Wrote {files}, report.html and bag/ to {out}")
        error = self._failure or (DhinfError(self._order.cause) if self._order.code else self._unwritten)
        if error is None and not controller and not (self._run.settings.analyze and self._finished):
            if self._hardware:
                return 0
            error = DhinfError("stopped before a controller was certified")
        if error:
            refused = self._order.code == NoCertificate.exit_code and not controller
            hint = f"\n`dhinf replay {out}` says what would help." if refused else ""
            self._print(f"error: {error}{hint}", error=True)
        return (self._order.code or error.exit_code) if error else 0

"""report.html, of a log or of a recorded run: one file, with no script and nothing to fetch."""

import io
import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from html import escape
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from dhinf_ros._controller.assessment import assessment_of
from dhinf_ros._controller.local import NetworkController
from dhinf_ros._controller.loops.closed_loop import fitted_model, true_model
from dhinf_ros._controller.record import Attempt
from dhinf_ros._data.transitions import Log
from dhinf_ros._distributed.graph import nearest
from dhinf_ros._errors import BadInput, NoCertificate, listing
from dhinf_ros._files import write_text
from dhinf_ros._network.model import Network
from dhinf_ros._network.plant import Plant, load_plant
from dhinf_ros._replay.recorded_run import RecordedRun, read_run
from dhinf_ros._report import disturbances, figures, over_range, words
from dhinf_ros._report.comparison import Comparison, compare, figure_of
from dhinf_ros._report.paths import paths_of
from dhinf_ros._report.preview import Preview
from dhinf_ros._report.traces import PhasedSignals, Trace, traces_of

SHOWN_SUBSYSTEMS = 4
_STYLE = """
body { font: 16px/1.45 system-ui, sans-serif; color: #1c1c1c; background: #fff;
  max-width: 66rem; margin: 2rem auto; padding: 0 1rem; }
h1 { font-size: 1.3rem; font-weight: 600; padding: .8rem 1rem; border-left: .4rem solid; overflow-wrap: anywhere; }
.good { border-color: #2c8c5a; background: #eef7f0; } .caveat { border-color: #c98a00; background: #fdf5e1; }
.bad { border-color: #c8372d; background: #fcefee; }
h2 { font-size: 1.05rem; margin: 0; } li { overflow-wrap: anywhere; } li.caution { color: #8a4b00; }
main { display: grid; grid-template-columns: repeat(auto-fit, minmax(min(26rem, 100%), 1fr));
  gap: 1.6rem 2rem; margin-top: 1.6rem; }
section p { margin: .2rem 0; color: #555; font-size: .9rem; overflow-wrap: anywhere; } .wide { grid-column: 1 / -1; }
code, pre { font-size: .9em; background: #0000000d; padding: 0 .2em; } pre { overflow-x: auto; }
svg { width: 100%; height: auto; }
table { border-collapse: collapse; font-size: .85rem; }
th, td { text-align: left; vertical-align: top; padding: .2rem .6rem; border-bottom: 1px solid #ddd; }
"""


@dataclass
class Report:
    """`failure` replaces the verdict. `logs` are labelled by phase; `plant` is the true one, where known.

    `blocking` and `attempts` are those of a refusal. A controller has its own.
    """

    network: Network
    controller: NetworkController | None
    failure: str = ""
    facts: list[str] = field(default_factory=list)
    blocking: Sequence[str] = ()
    traces: dict[str, PhasedSignals] = field(default_factory=dict)
    logs: dict[str, Log] = field(default_factory=dict)
    plant: Plant | None = None
    headline: str = ""
    comparison: Comparison | None = None
    attempts: Sequence[Attempt] = ()
    paths: Figure | None = None

    @property
    def highlighted(self) -> list[str]:
        return list(self.controller.solve.bottleneck if self.controller else self.blocking)

    @property
    def shown(self) -> list[str]:
        chosen = nearest(self.network.graph, self.highlighted or self.network.names[:1], SHOWN_SUBSYSTEMS)
        return [name for name in self.network.names if name in chosen]


def write_log_report(network: Network, log: Log, result: NetworkController | NoCertificate, path: Path) -> None:
    """Of a design from this log, or of its refusal."""
    facts = [f"Data: {line}." for line in words.data_use(network, log) + log.notes]
    if isinstance(result, NetworkController):
        report = Report(network, result, facts=facts)
    else:
        reason, *details = str(result).split("\n")
        report = Report(network, None, f"Refused: {reason}", [line.strip(" -") for line in details] + facts)
        report.blocking = getattr(result, "blocking", ())
        report.attempts = getattr(result, "attempts", ())
    report.logs = {"experiment": log}
    time = network.sample_time * np.arange(log.values.shape[1])
    for name in report.shown:
        own = network.structures[name]
        states, inputs = (log.of([(name, signal) for signal in signals]).T for signals in (own.states, own.inputs))
        report.traces[name] = PhasedSignals(time, states, inputs, np.full(len(time), "collecting"), states * np.nan)
    write_report(report, path)


def write_report(report: Report, path: Path) -> None:
    controller = report.controller
    is_good = (controller or report.headline) and not report.failure
    tone = "good" if is_good else "bad"
    if is_good and controller and controller.verdict.premise_refuted:
        tone = "bad" if assessment_of(controller).grade == "poor" else "caveat"
    preview = Preview(report.network, controller) if controller else None
    with matplotlib.rc_context(figures.STYLE), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the browser has the glyphs that matplotlib's font lacks
        sections = [*_behaviour_sections(report), *_sections(report)]
        if preview and preview.margins:
            sections += _preview_sections(preview, report.logs.get("experiment"))
    if attempts := controller.solve.attempts if controller else report.attempts:
        caption = "Every design that was tried, in order. The gain is that on the richer model."
        sections.append(_table_section("Attempts", caption, words.COLUMNS, list(map(words.cells_of, attempts))))
    if controller and (tuned := words.tuning_lines(controller)):
        keys = escape("\n".join(tuned))
        sections.append(f'<details class="wide"><summary>The tuned keys</summary><pre>{keys}</pre></details>\n')
    usual, opening = "No controller was certified.", _items(report.facts)
    if controller and preview:
        cautions = words.cautions(controller) + preview.cautions()
        predicted = [" ".join(line.strip() for line in preview.lines())] if preview.margins else []
        next_step = [] if report.failure else [words.next_step(controller)]
        usual = preview.recommendation(cautions)
        opening = _items([*assessment_of(controller).sentences, *predicted])
        opening += _items(cautions, "caution") + _items(next_step)
    write_text(
        path,
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8"><meta name="viewport" '
        'content="width=device-width">\n'
        f"<title>dhinf report</title><style>{_STYLE}</style></head>\n"
        f'<body><h1 class="{tone}">{_html(report.failure or report.headline or usual)}</h1>\n<ul>{opening}</ul>\n'
        f"<main>{''.join(sections)}</main></body></html>\n",
    )


def _html(text: str) -> str:
    """Text stays text, and what stands between backticks is set as code."""
    return re.sub(r"`([^`]+)`", r"<code>\1</code>", escape(text))


def _items(lines: Sequence[str], kind: str = "") -> str:
    start = f'<li class="{kind}">' if kind else "<li>"
    return "".join(f"{start}{_html(line)}</li>" for line in lines)


def _behaviour_sections(report: Report) -> Iterator[str]:
    if report.controller and (rows := words.predictions(report.controller)):
        yield _table_section("Loads", words.PREDICTION, words.PREDICTED, rows)
    if report.controller and (rows := disturbances.answers(report.network, report.controller)):
        yield _table_section("Measured disturbances", disturbances.CAPTION, disturbances.HEADINGS, rows)
    for name in report.shown if report.controller else ():
        if report.controller and (schedule := report.controller.parts[name].schedule) and schedule.axis:
            figure = over_range.figure_over_range(report.network, report.controller, name)
            yield _section(f"Over the range of {name}", over_range.CAPTION, figure, wide=True)
    if report.paths:
        yield _section("Paths", "The broad grey lines are what was asked for.", report.paths, wide=True)
    if report.comparison:
        caption = (
            "One unbroken trajectory from the experiment on. The grey run has the same noise and loads, and keeps its "
            "inputs at the operating point."
        )
        yield _section("With and without control", caption, figure_of(report.comparison, report.shown), wide=True)


def _sections(report: Report) -> Iterator[str]:
    network, controller, red = report.network, report.controller, report.highlighted
    if controller:
        proof = _items(
            [words.verdict(controller), *words.conditions(controller), *words.workings(controller), *report.facts]
        )
        yield f'<section class="wide"><h2>Gamma and its premises</h2><ul>{proof}</ul></section>\n'
    if controller and len(red) == len(network.names):
        red = red[:1]
    role = "the bottleneck, which limits gamma most" if controller else "what blocks the certificate"
    caption = f"{len(network.names)} subsystems." + (f" In red, {role}: {listing(red)}." if red else "")
    yield _section("Network", caption, figures.graph(network, red))
    if controller:
        yield _gain_section(controller, report.plant)
    if report.traces:
        caption = f"{len(report.traces)} of {len(network.names)} subsystems, by phase."
        yield _section("Signals", caption, figures.signals(network, report.traces), wide=True)
    if not controller:
        return
    yield from _screening_sections(controller, report.logs.get("experiment"))
    if controller.solve.history:
        section = _section("Solver convergence", "Only the last value is certified.", figures.convergence(controller))
        yield f"<details><summary>The solver's iterations</summary>{section}</details>\n"
    if report.logs and not any(part.schedule for part in controller.parts.values()):
        caption = (
            "The worst subsystem at each sample, against the best fit. Single samples may pass an energy bound or "
            "an estimate."
        )
        yield _section("Residuals against the bound", caption, figures.residuals(network, controller, report.logs))


def _gain_section(controller: NetworkController, plant: Plant | None) -> str:
    if sum(part.order + part.structure.n for part in controller.parts.values()) > figures.MOST_STATES:
        return _section("Gain against gamma", f"Not drawn for more than {figures.MOST_STATES} states.", None)
    centers = {name: part.models.center for name, part in controller.parts.items()}
    plant = plant if plant and not any(true.curves for true in plant.values()) else None
    model = true_model(plant, controller.structures) if plant else fitted_model(controller.structures, centers)
    caption = f"On the {'true plant' if plant else 'best-fitting model'}. Gamma covers every model that fits the log."
    return _section("Gain against gamma", caption, figures.frequency_response(controller, model))


def _screening_sections(controller: NetworkController, log: Log | None) -> Iterator[str]:
    records = {name: part.premise.screening for name, part in controller.parts.items() if part.premise.screening}
    flaws = [flaw for name, record in records.items() for flaw in record.flaws if flaw.subsystem == name]
    maps = {(name, one): curve for name, record in records.items() for one, curve in record.maps.get(name, {}).items()}
    if flaws and log:
        figure = figures.left_out(log, flaws, controller.sample_time)
        yield _section("Left out", "The crosses are values that the design did not use.", figure, wide=True)
    if maps:
        caption = "What each crooked actuator makes of its command. The controller runs the inverse."
        yield _section("Actuators", caption, figures.actuator_maps(maps), wide=len(maps) > 1)


def _preview_sections(preview: Preview, log: Log | None) -> Iterator[str]:
    shown = "The strong line is the best fit, and the faint ones are samples of the set."
    caption = f"Deviations from the operating point, with limits. {shown}"
    yield _section("Steps", caption, figures.steps(preview), wide=True)
    caption = f"Where it is over 1, the loop makes a load on the inputs worse. {shown}"
    yield _section("Sensitivity", caption, figures.sensitivity(preview))
    if log:
        figure = figures.held_out(preview, log)
        caption = (
            "The same structure, fitted again to each half of the log, predicts the other half about a response time "
            "ahead, from the logged inputs and neighbours, and but for slow loads."
        )
        yield _section("Prediction", caption if figure else "The log cannot spare a half.", figure)


def _table_section(title: str, caption: str, columns: Sequence[str], rows: list[list[str]]) -> str:
    cells = ["".join(f"<th>{column}</th>" for column in columns)]
    cells += ["".join(f"<td>{_html(cell)}</td>" for cell in row) for row in rows]
    table = "".join(f"<tr>{row}</tr>" for row in cells)
    return f'<section class="wide"><h2>{title}</h2><p>{_html(caption)}</p><table>{table}</table></section>\n'


def _section(title: str, caption: str, figure: Figure | None, wide: bool = False) -> str:
    drawing = io.StringIO()
    if figure:
        if engine := figure.get_layout_engine():
            engine.execute(figure)
            figure.set_layout_engine(None)  # or saving would draw it twice
        figure.savefig(drawing, format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")))
    svg = drawing.getvalue()
    heading = f"<h2>{escape(title)}</h2><p>{_html(caption)}</p>"
    return f'<section class="{"wide" if wide else ""}">{heading}{svg[max(svg.find("<svg"), 0) :]}</section>\n'


def report_of_run(
    run: RecordedRun,
    failure: str,
    facts: list[str],
    traces: Mapping[str, Trace] | None = None,
    is_excerpt: bool = False,
) -> Report:
    """`traces` are those of the whole run, where the recorder has kept them. The `run` may then be an excerpt."""
    network, plant = run.network, run.plant
    facts = [*facts, *words.change_in_words(run.controller)] if run.controller else facts
    report = Report(network, run.controller, failure, facts, plant=plant and load_plant(plant, network.structures))
    try:
        rows = {name: run.recording.rows(name) for name in report.shown}
        report.traces = traces_of(network, rows, traces)
        if experiment := run.experiment():
            report.logs["experiment"] = experiment
        if epochs := run.control_epochs():
            report.logs["closed loop"] = run.recording.log(network, "controlling", epochs[-1])
            with matplotlib.rc_context(figures.STYLE):
                report.paths = paths_of(run, epochs[-1])
            if report.plant and run.settings.unbroken and not (report.paths or is_excerpt or run.recording.gaps):
                report.comparison = compare(run, report.plant, epochs[0])
    except BadInput as error:  # a run that ended before every node took a sample
        report.facts.append(f"Signals are left out: {error}.")
    return report


def write_run_report(
    bag: Path, path: Path, summary: Mapping[str, Any], traces: Mapping[str, Trace], excerpt: Sequence[Path]
) -> None:
    """It reads only the bag's files in `excerpt`, or all if that is empty. The `traces` are of the whole run."""
    failure = f"The run failed: {summary['cause']}." if summary["outcome"] == "failed" else ""
    report = report_of_run(read_run(bag, excerpt), failure, list(words.measured(summary)), traces, bool(excerpt))
    if summary["gamma"] is None:
        report.controller = None
    elif summary["method"] is None:
        report.headline = words.analysis_verdict(summary["guarantee"], words.gain_claim(summary["gamma"]))
    write_report(report, path)

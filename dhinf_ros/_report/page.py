"""report.html, of a log or of a recorded run: one file, with no script and nothing to fetch."""

import io
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from html import escape
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from dhinf_ros._controller.local import NetworkController
from dhinf_ros._controller.loops.closed_loop import fitted_model, true_model
from dhinf_ros._controller.record import Attempt
from dhinf_ros._data.transitions import Log
from dhinf_ros._distributed.graph import nearest
from dhinf_ros._errors import BadInput, NoCertificate, listing
from dhinf_ros._files import write_text
from dhinf_ros._logs.bags.rows import PHASES
from dhinf_ros._network.model import Network
from dhinf_ros._network.plant import Plant, load_plant
from dhinf_ros._replay.recorded_run import RecordedRun, read_run
from dhinf_ros._report import figures, words
from dhinf_ros._report.comparison import Comparison, compare, figure_of
from dhinf_ros._report.paths import paths_of
from dhinf_ros._report.preview import Preview
from dhinf_ros._report.words import COLUMNS, cells_of, change_in_words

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
    traces: dict[str, figures.PhasedSignals] = field(default_factory=dict)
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


def report_of_log(network: Network, log: Log, result: NetworkController | NoCertificate) -> Report:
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
        report.traces[name] = figures.PhasedSignals(time, states, inputs, np.full(len(time), "collecting"))
    return report


def write_report(report: Report, path: Path) -> None:
    controller = report.controller
    preview = Preview(report.network, controller) if controller else None
    cautions = words.cautions(controller) + preview.cautions() if controller and preview else []
    usual = words.recommendation(controller, cautions) if controller else "No controller was certified."
    is_good = (controller or report.headline) and not report.failure
    tone = "bad" if not is_good else "caveat" if controller and controller.verdict.premise_refuted else "good"
    with matplotlib.rc_context(figures.STYLE), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the browser has the glyphs that matplotlib's font lacks
        behaviour = _behaviour_sections(report)
        details = _sections(report) + (_preview_sections(preview, report) if preview and preview.margins else [])
    opening = _items(report.facts)
    if controller and preview:
        predicted = [" ".join(line.strip() for line in preview.lines())] if preview.margins else []
        next_step = [] if report.failure else [words.next_step(controller)]
        opening = _items(predicted) + _items(cautions, "caution") + _items(next_step)
        proof = _items([words.verdict(controller), *words.conditions(controller), *report.facts])
        details.insert(0, f'<section class="wide"><h2>Gamma and its premises</h2><ul>{proof}</ul></section>\n')
    if attempts := controller.solve.attempts if controller else report.attempts:
        details.append(_attempts_section(attempts))
    write_text(
        path,
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8"><meta name="viewport" '
        'content="width=device-width">\n'
        f"<title>dhinf report</title><style>{_STYLE}</style></head>\n"
        f'<body><h1 class="{tone}">{escape(report.failure or report.headline or usual)}</h1>\n<ul>{opening}</ul>\n'
        f"<main>{''.join(behaviour + details)}</main></body></html>\n",
    )


def _items(lines: Sequence[str], kind: str = "") -> str:
    start = f'<li class="{kind}">' if kind else "<li>"
    return "".join(f"{start}{escape(line)}</li>" for line in lines)


def _behaviour_sections(report: Report) -> list[str]:
    sections = []
    if report.controller and (rows := words.predictions(report.controller)):
        sections.append(_table_section("Loads", words.PREDICTION, words.PREDICTED, rows))
    if report.paths:
        sections.append(_section("Paths", "The broad grey lines are what was asked for.", report.paths, wide=True))
    if report.comparison:
        caption = (
            "One unbroken trajectory from the experiment on. The grey run has the same noise and loads, and keeps its "
            "inputs at the operating point."
        )
        sections.append(
            _section("With and without control", caption, figure_of(report.comparison, report.shown), wide=True)
        )
    return sections


def _sections(report: Report) -> list[str]:
    network, controller, red = report.network, report.controller, report.highlighted
    if controller and len(red) == len(network.names):
        red = red[:1]
    role = "the bottleneck, which limits gamma most" if controller else "what blocks the certificate"
    caption = f"{len(network.names)} subsystems." + (f" In red, {role}: {listing(red)}." if red else "")
    sections = [_section("Network", caption, figures.graph(network, red))]
    if controller:
        caption = (
            f"On the {'true plant' if report.plant else 'best-fitting model'}. Gamma covers every model that fits "
            "the log."
        )
        if sum(part.order + part.structure.n for part in controller.parts.values()) <= figures.MOST_STATES:
            centers = {name: part.models.center for name, part in controller.parts.items()}
            structures = controller.structures
            model = true_model(report.plant, structures) if report.plant else fitted_model(structures, centers)
            response = figures.frequency_response(controller, model)
            sections.append(_section("Gain against gamma", caption, response))
        else:
            sections.append(
                _section("Gain against gamma", f"Not drawn for more than {figures.MOST_STATES} states.", None)
            )
    if report.traces:
        caption = f"{len(report.traces)} of {len(network.names)} subsystems, by phase."
        sections.append(_section("Signals", caption, figures.signals(network, report.traces), wide=True))
    if controller:
        sections += _screening_sections(controller, report.logs.get("experiment"))
    if controller and controller.solve.history:
        iterations = _section(
            "Solver convergence", "Only the last value is certified.", figures.convergence(controller)
        )
        sections.append(f"<details><summary>The solver's iterations</summary>{iterations}</details>\n")
    if controller and report.logs:
        caption = (
            "The worst subsystem at each sample, against the best fit. Single samples may pass an energy bound or "
            "an estimate."
        )
        sections.append(
            _section("Residuals against the bound", caption, figures.residuals(network, controller, report.logs))
        )
    return sections


def _screening_sections(controller: NetworkController, log: Log | None) -> list[str]:
    records = {name: part.premise.screening for name, part in controller.parts.items() if part.premise.screening}
    flaws = [flaw for name, record in records.items() for flaw in record.flaws if flaw.subsystem == name]
    maps = {(name, one): curve for name, record in records.items() for one, curve in record.maps.get(name, {}).items()}
    sections = []
    if flaws and log:
        figure = figures.left_out(log, flaws, controller.sample_time)
        sections.append(_section("Left out", "The crosses are values that the design did not use.", figure, wide=True))
    if maps:
        caption = "What each crooked actuator makes of its command. The controller runs the inverse."
        sections.append(_section("Actuators", caption, figures.actuator_maps(maps), wide=len(maps) > 1))
    return sections


def _preview_sections(preview: Preview, report: Report) -> list[str]:
    shown = "The strong line is the best fit, and the faint ones are samples of the set."
    sections = [
        _section(
            "Steps",
            f"Deviations from the operating point, with limits. {shown}",
            figures.steps(preview),
            wide=True,
        ),
        _section(
            "Sensitivity",
            f"Where it is over 1, the loop makes a load on the inputs worse. {shown}",
            figures.sensitivity(preview),
        ),
    ]
    if "experiment" in report.logs:
        figure = figures.held_out(preview, report.logs["experiment"])
        caption = (
            "The same structure, fitted again to the first three quarters of the log, predicts the last quarter, up "
            f"to {figures.AHEAD} samples ahead, from the logged inputs and neighbours."
        )
        sections.append(_section("Prediction", caption if figure else "The log is too short to spare a part.", figure))
    return sections


def _attempts_section(attempts: Sequence[Attempt]) -> str:
    caption = "Every design that was tried, in order. The gain is that on the richer model."
    return _table_section("Attempts", caption, COLUMNS, list(map(cells_of, attempts)))


def _table_section(title: str, caption: str, columns: Sequence[str], rows: list[list[str]]) -> str:
    cells = ["".join(f"<th>{column}</th>" for column in columns)]
    cells += ["".join(f"<td>{escape(cell)}</td>" for cell in row) for row in rows]
    table = "".join(f"<tr>{row}</tr>" for row in cells)
    return f'<section class="wide"><h2>{title}</h2><p>{caption}</p><table>{table}</table></section>\n'


def _section(title: str, caption: str, figure: Figure | None, wide: bool = False) -> str:
    drawing = io.StringIO()
    if figure:
        if engine := figure.get_layout_engine():
            engine.execute(figure)
            figure.set_layout_engine(None)  # or saving would draw it twice
        figure.savefig(drawing, format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")))
    svg = drawing.getvalue()
    heading = f"<h2>{escape(title)}</h2><p>{escape(caption)}</p>"
    return f'<section class="{"wide" if wide else ""}">{heading}{svg[max(svg.find("<svg"), 0) :]}</section>\n'


def report_of_run(run: RecordedRun, failure: str, facts: list[str]) -> Report:
    network, plant = run.network, run.plant
    facts = [*facts, *change_in_words(run.controller)] if run.controller else facts
    report = Report(network, run.controller, failure, facts, plant=plant and load_plant(plant, network.structures))
    try:
        rows = {name: run.recording.rows(name) for name in report.shown}
        first = min(own.sample[0] for own in rows.values())
        for name, own in rows.items():
            states, inputs = own.signals(network.structures[name].states), own.signals(network.structures[name].inputs)
            report.traces[name] = figures.PhasedSignals(
                (own.sample - first) * network.sample_time, states, inputs, np.array(PHASES)[own.phase]
            )
        if experiment := run.experiment():
            report.logs["experiment"] = experiment
        if epochs := run.control_epochs():
            report.logs["closed loop"] = run.recording.log(network, "controlling", epochs[-1])
            with matplotlib.rc_context(figures.STYLE):
                report.paths = paths_of(run, epochs[-1])
            if report.plant and run.settings.unbroken and not report.paths:
                report.comparison = compare(run, report.plant, epochs[0])
    except BadInput as error:  # a run that ended before every node took a sample
        report.facts.append(f"Signals are left out: {error}.")
    return report


def write_run_report(bag: Path, path: Path, summary: Mapping[str, Any]) -> None:
    failure = f"The run failed: {summary['cause']}." if summary["outcome"] == "failed" else ""
    report = report_of_run(read_run(bag), failure, words.measured(summary))
    if summary["gamma"] is None:
        report.controller = None
    elif summary["method"] is None:
        report.headline = words.analysis_verdict(summary["guarantee"], words.gain_claim(summary["gamma"]))
    write_report(report, path)

"""The report of a recorded run."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from dhinf_ros._errors import BadInput
from dhinf_ros._logs.bags.recording import PHASES
from dhinf_ros._network.plant import load_plant
from dhinf_ros._replay.checking import RecordedRun, read_run
from dhinf_ros._report import figures, words
from dhinf_ros._report.comparison import compare
from dhinf_ros._report.page import Report, write_report
from dhinf_ros._report.words import change_in_words


def report_of_run(run: RecordedRun, failure: str, facts: list[str]) -> Report:
    network, plant = run.network, run.description["plant"]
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
            if report.plant and run.description["settings"].get("unbroken"):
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

"""check and replay."""

import json
from dataclasses import asdict
from pathlib import Path
from typing import Any

import click

from dhinf_ros._cli import common
from dhinf_ros._cli.common import PATH, say
from dhinf_ros._cli.design import announce, progress
from dhinf_ros._errors import NoCertificate


@click.command()
@common.network_argument
@common.logs_argument
@common.method_option
@common.json_option
@common.verbose_option
def check(network_file: Path, logs: tuple[Path, ...], method: str | None, as_json: bool, verbose: bool) -> None:
    """Say whether a log is good enough, and if not, why and what to record next."""
    from dhinf_ros._design.advice import with_advice
    from dhinf_ros._design.offline import design_from_log
    from dhinf_ros._design.solve.methods import request_for
    from dhinf_ros._identification.diagnosis import diagnose

    network, log = common.load(network_file, logs, quiet=as_json)
    request, diagnoses = request_for(network, method), {name: diagnose(network, log, name) for name in network.names}
    for name, found in () if as_json else diagnoses.items():
        click.echo(f"{name}: {found.transitions}")
        bounds = " or ".join(f"{bound:.4g} ({model})" for model, bound in found.smallest_bounds.items())
        lines = [f"smallest noise bound that the log allows: {bounds}"] * bool(bounds) + found.findings
        say(lines + [f"BLOCKS: {found.blocker}"] * bool(found.blocker), "  ")
    result: dict[str, Any] = {"gamma": None, "subsystems": {name: asdict(found) for name, found in diagnoses.items()}}
    try:
        controller = design_from_log(network, log, request, listener=progress(verbose))
        result |= {
            "gamma": controller.claim.gamma,
            "guarantee": controller.verdict.guarantee,
            "premise_refuted": controller.verdict.premise_refuted,
        }
    except NoCertificate as error:
        raise with_advice(error, network, log, request, logs) from None
    finally:
        if as_json:
            click.echo(json.dumps(result))
    if not as_json:
        announce(controller, network, verbose=verbose)


@click.command()
@click.argument("path", metavar="DIR_OR_BAG", type=PATH)
@click.option(
    "--report", type=PATH, help="Default: report.html in the run's folder, or for a bare bag in the current one."
)
@common.json_option
def replay(path: Path, report: Path | None, as_json: bool) -> None:
    """Check a recorded run: verify its controller on its log, run Theta again, and tell of any alarm or fault."""
    from dhinf_ros._replay.findings import findings_of
    from dhinf_ros._replay.recorded_run import read_run
    from dhinf_ros._replay.statuses import read_statuses
    from dhinf_ros._report import words
    from dhinf_ros._report.page import report_of_run, write_report

    common.require_new([report], [path])
    run = read_run(path)
    say(run.notes, "warning: ", err=True)
    found = findings_of(run, read_statuses(path, run))
    failure, facts = found.failure, [*found.facts, *words.measured(found.result)]
    folder = next((folder for folder in (path, *path.resolve().parents[:2]) if (folder / "run.json").exists()), Path())
    report = report or folder / "report.html"
    write_report(report_of_run(run, f"Replay: {failure}" if failure else found.ending, facts), report)
    if as_json:
        click.echo(json.dumps(found.result))
    else:
        if run.controller and not isinstance(failure, NoCertificate):
            announce(run.controller)
        say([*facts, f"Wrote {report}"])
    if failure:
        raise failure

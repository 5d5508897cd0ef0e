"""check and replay."""

import json
from dataclasses import asdict
from pathlib import Path
from typing import Any

import click

from dhinf_ros._cli import common
from dhinf_ros._cli.common import PATH, say
from dhinf_ros._cli.design import announce, progress
from dhinf_ros._errors import DhinfError, NoCertificate, listing


@click.command()
@common.network_argument
@common.logs_argument
@common.method_option
@common.json_option
def check(network_file: Path, logs: tuple[Path, ...], method: str | None, as_json: bool) -> None:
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
        controller = design_from_log(network, log, request, listener=progress())
        result |= {
            "gamma": controller.claim.gamma,
            "guarantee": controller.verdict.guarantee,
            "premise_refuted": controller.verdict.premise_refuted,
        }
    except NoCertificate as error:
        raise with_advice(error, network, log, request) from None
    finally:
        if as_json:
            click.echo(json.dumps(result))
    if not as_json:
        announce(controller, network)


@click.command()
@click.argument("path", metavar="DIR_OR_BAG", type=PATH)
@click.option(
    "--report", type=PATH, help="Default: report.html in the run's folder, or for a bare bag in the current one."
)
@common.json_option
def replay(path: Path, report: Path | None, as_json: bool) -> None:
    """Check a recorded run: design again from its bag, run Theta again, and test the noise assumption."""
    from dhinf_ros._controller.proof.checks import verify_controller
    from dhinf_ros._design.advice import with_advice
    from dhinf_ros._design.solve.methods import request_for
    from dhinf_ros._replay import recorded_run
    from dhinf_ros._replay.control import control_findings
    from dhinf_ros._report import words
    from dhinf_ros._report.page import report_of_run, write_report

    common.require_new([report], [path])
    run = recorded_run.read_run(path)
    say(run.notes, "warning: ", err=True)
    controller, log, settings = run.controller, run.experiment(), run.settings
    result: dict[str, Any] = {
        "gamma": controller and controller.claim.gamma,
        "gamma_lossy": controller and controller.claim.gamma_lossy,
    }
    facts: list[str] = []
    failure: DhinfError | None = None
    if controller:
        verify_controller(controller)
    if run.switch_epoch is not None:
        facts.append("This controller took over from another under control, so it is not designed again.")
    elif log is None:
        facts.append("The bag holds no experiment to design from.")
    else:
        try:
            again = recorded_run.designed_again(run, log)
            result["gamma_again"] = again.claim.gamma
            facts.append(f"Designed again from the bag: gamma = {again.claim.gamma:g}.")
            if controller:
                result["controller_difference"] = difference = recorded_run.difference(controller, again)
                result["same_controller"] = recorded_run.within_rounding(run, log, again, difference)
                verdict = "the same" if result["same_controller"] else "not the same"
                facts[-1] += f" It is {verdict} controller (relative difference {difference:.1g})."
                # Many controllers reach one gamma, and another release's solver may stop at another of them.
                other_gamma = abs(again.claim.gamma / controller.claim.gamma - 1) > 0.005
                if other_gamma and recorded_run.only_the_memory_differs(run, log, again):
                    facts.append(
                        "The recorded memory has other poles, as another release may fit. With those poles, the bag "
                        "gives the recorded models."
                    )
                elif other_gamma:
                    failure = DhinfError("the bag gives another gamma than the one that ran; it may lack samples")
        except NoCertificate as error:
            failure = with_advice(error, run.network, log, request_for(run.network, settings.method, settings.alpha))
    result |= control_findings(run)
    if result["steps"]:
        if rerun := result["steps_rerun"]:
            facts.append(
                f"Theta run on {rerun} recorded measurements gives the recorded outputs to {result['input_error']:.1g} "
                f"(relative). The applied input was another in {result['inputs_altered']} node samples (limits, "
                "switch-on or lateness)."
            )
        if left := result["steps"] - rerun:
            facts.append(f"Theta could not be checked on {left} sample(s), as the bag lacks rows of some nodes.")
        broken, untested = result["noise_assumption_broken"], result["noise_assumption_untested"]
        if broken:
            failure = NoCertificate(
                f"the closed-loop data of {listing(broken)} contradict the noise assumption, so the certificate is void"
            )
        elif len(untested) < len(run.network.names):
            facts.append("The closed-loop data agree with the noise assumption.")
        facts += [f"The noise assumption could not be tested for {listing(untested)}."] * bool(untested)
        if not result["input_error"] < recorded_run.SAME:
            failure = failure or DhinfError("Theta does not reproduce the recorded inputs")
    if controller and controller.verdict.premise_refuted:
        facts.append("The controller is approximate. `dhinf check` on the bag says what would help to certify one.")
    facts += words.measured(result)
    folder = next((folder for folder in (path, *path.resolve().parents[:2]) if (folder / "run.json").exists()), Path())
    report = report or folder / "report.html"
    write_report(report_of_run(run, f"Replay: {failure}" if failure else "", facts), report)
    if as_json:
        click.echo(json.dumps(result))
    else:
        if controller:
            announce(controller)
        say([*facts, f"Wrote {report}"])
    if failure:
        raise failure


COMMANDS = [check, replay]

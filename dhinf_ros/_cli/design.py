"""synthesize, benchmark, analyze and verify."""

import gc
import json
import tempfile
import time
from collections.abc import Callable
from dataclasses import asdict, replace
from pathlib import Path
from threading import Event
from typing import TYPE_CHECKING, Any

import click

from dhinf_ros._cli import common
from dhinf_ros._cli.common import PATH, say
from dhinf_ros._errors import BadInput, DhinfError, NoCertificate, listing
from dhinf_ros._thresholds import GROWTH

if TYPE_CHECKING:
    from dhinf_ros._controller.local import NetworkController
    from dhinf_ros._design.solve.context import Progress
    from dhinf_ros._network.model import Network

_PROGRESS_PERIOD = 2.0


def announce(
    controller: "NetworkController", network: "Network | None" = None, next_step: str = "", verbose: bool = False
) -> None:
    """The verdict. With the network, first whether to use it and how it behaves."""
    from dhinf_ros._report import words

    if network:
        from dhinf_ros._report.preview import account_of

        lines, cautions = account_of(network, controller, next_step, verbose)
        more = words.set_points(network, controller)
    else:
        lines, cautions = [words.verdict(controller), *words.conditions(controller)], words.cautions(controller)
        more = words.workings(controller) if verbose else []
    say([*lines, *words.change_in_words(controller), *more])
    say(cautions, "warning: ", err=True)


def progress(verbose: bool = False) -> Callable[["Progress"], None]:
    """Says on the standard error what a long design is doing, every few seconds."""
    began = said = time.monotonic()

    def listen(step: "Progress") -> None:
        nonlocal said
        if verbose or step.notice or time.monotonic() > said + _PROGRESS_PERIOD:
            said = time.monotonic()
            detail = f", iteration {step.iteration}" if step.iteration else ""
            detail += f": gamma {step.gamma:.4g}" if step.gamma else ""
            notice = f"; {step.notice}" if step.notice else ""
            stage = "solving" if step.iteration and not verbose else step.stage
            click.echo(f"[{said - began:5.1f} s] {stage}{detail * verbose}{notice}", err=True)

    return listen


@click.command()
@common.network_argument
@click.argument("logs", metavar="LOG...", type=PATH, nargs=-1)
@click.option("--out", type=PATH, required=True, help="The controller file to write.")
@click.option(
    "--from",
    "previous",
    type=PATH,
    help="The controller before the network changed. LOG then need hold only the neighbourhoods that changed.",
)
@click.option("--relearn", metavar="NAME", multiple=True, help="With --from: a subsystem whose plant has changed.")
@click.option(
    "--growth",
    type=float,
    help="With --from: the share by which gamma may grow before more subsystems solve again. Default: 0.05.",
)
@common.method_option
@common.solver_option
@common.alpha_option
@click.option(
    "--report",
    type=PATH,
    is_flag=False,
    flag_value="-",
    help="Write an HTML report; by default report.html beside --out.",
)
@common.verbose_option
def synthesize(
    network_file: Path,
    logs: tuple[Path, ...],
    out: Path,
    previous: Path | None,
    relearn: tuple[str, ...],
    growth: float | None,
    method: str | None,
    solver: str,
    alpha: Any,
    report: Path | None,
    verbose: bool,
) -> None:
    """Design and certify a controller from CSV files or bags."""
    gc.set_threshold(200_000)  # a large network is many small objects that all stay alive
    from dhinf_ros._controller.file.reading import read_controller
    from dhinf_ros._controller.file.writing import write_controller
    from dhinf_ros._design.advice import with_advice
    from dhinf_ros._design.change.offline import OfflineChange
    from dhinf_ros._design.offline import design_from_log
    from dhinf_ros._design.solve.methods import request_for
    from dhinf_ros._network.loading import load_network
    from dhinf_ros._report.words import next_step

    report = out.with_name("report.html") if report == Path("-") else report
    common.require_new([out, report], [network_file, *logs, *filter(None, [previous])])
    if previous and report:
        raise BadInput("--report draws a log of the whole network, so it does not go with --from")
    if previous:
        network = load_network(network_file)
        request = request_for(network, method, alpha)
        growth = GROWTH if growth is None else growth
        change = OfflineChange(network, read_controller(previous)[0], request, relearn, growth)
        evidence = change.read(logs)
        say(evidence.log.notes, "warning: ", err=True)
        say(evidence.account)
        controller = change.designed(evidence, solver, progress(verbose))
    elif relearn or growth is not None:
        raise BadInput("--relearn and --growth need --from, with the controller before the change")
    elif not logs:
        raise click.UsageError("Missing argument 'LOG...'.")
    else:
        network, log = common.load(network_file, logs)
        stopped = Event()
        request = request_for(network, method, alpha)
        result: NetworkController | NoCertificate
        try:
            result = design_from_log(network, log, request, solver, progress(verbose), on_interrupt=stopped.set)
        except NoCertificate as error:
            result = with_advice(error, network, log, request, logs)
        if report:  # of a refusal too
            from dhinf_ros._report.page import write_log_report

            write_log_report(network, log, result, report)
        if isinstance(result, NoCertificate):
            raise result
        controller = result
        if stopped.is_set():
            write_controller(controller, offered := out.with_suffix(".so_far.json"))
            announce(controller, network, verbose=verbose)
            raise DhinfError(f"interrupted, so {out} was not written; the best controller so far is in {offered}")
    write_controller(controller, out)
    announce(controller, network, next_step(controller, str(network_file), str(out)), verbose)
    click.echo(f"Wrote {out} and {report}" if report else f"Wrote {out}")


@click.command()
@common.network_argument
@common.plant_option
@click.option("--out", type=PATH, help="Also write the controller file.")
@common.method_option
@common.solver_option
@common.alpha_option
def benchmark(network_file: Path, plant: Path, out: Path | None, method: str | None, solver: str, alpha: Any) -> None:
    """Design for a known plant: the gamma that a data-based one is compared with."""
    from dhinf_ros._api.functions import synthesize_from_model

    common.require_new([out], [network_file, plant])
    controller = synthesize_from_model(network_file, plant, method=method, solver=solver, alpha=alpha)
    if out:
        controller.save(out)
    announce(controller._record)


@click.command()
@common.network_argument
@common.logs_argument
@click.option("--lumped", is_flag=True, help="Ignore the graph, and take the network as one system.")
@click.option(
    "--supply",
    default="hinf",
    show_default=True,
    help="hinf, input_passivity, output_passivity, or a YAML file with Q, S and R.",
)
@click.option("--over-topics", is_flag=True, help="Let ROS nodes solve the structured H-infinity analysis.")
@common.solver_option
@common.json_option
def analyze(
    network_file: Path, logs: tuple[Path, ...], lumped: bool, supply: str, over_topics: bool, solver: str, as_json: bool
) -> None:
    """Bound the gain from inputs to measured outputs, or prove another supply rate."""
    from dhinf_ros import _api
    from dhinf_ros._design.analysis.dissipativity import SUPPLIES, read_supply
    from dhinf_ros._report.words import REFUTED, analysis_verdict, gain_claim

    if over_topics and (lumped or supply != "hinf" or solver != "message_passing"):
        raise BadInput("--over-topics is for the structured H-infinity analysis by message passing")
    network, log = common.load(network_file, logs, quiet=as_json)
    if over_topics:
        # The nodes report only gamma. What it rests on comes from the same steps in this process.
        result = replace(_api.analyze(network, log), gamma=_gamma_over_topics(network_file, logs))
    else:
        rate = supply if supply in SUPPLIES or not Path(supply).suffix else read_supply(Path(supply))
        result = _api.analyze(network, log, supply=rate, lumped=lumped, solver=solver)
    say(result.warnings + [REFUTED] * result.premise_refuted, "warning: ", err=True)
    if as_json:
        click.echo(json.dumps(asdict(result)))
        return
    claim = "is dissipative for the given supply rate"
    if result.gamma is not None:
        claim = gain_claim(result.gamma)
    elif result.index is not None:
        claim = f"has an {supply.replace('_', ' ')} index of at least {result.index:g}"
    click.echo(analysis_verdict(result.guarantee, claim))


def _gamma_over_topics(network_file: Path, logs: tuple[Path, ...]) -> float:
    from dhinf_ros._ros.launch.options import Options
    from dhinf_ros._ros.launch.plan import make_plan
    from dhinf_ros._ros.launch.supervisor import run_plan

    with tempfile.TemporaryDirectory() as folder:
        options = Options(str(network_file), folder, logs=list(map(str, logs)), analyze=True, quiet=True)
        if code := run_plan(make_plan(options)):
            raise SystemExit(code)
        return float(json.loads(Path(folder, "summary.json").read_text())["gamma"])


@click.command()
@click.argument("controller_file", metavar="CONTROLLER", type=PATH)
@click.argument("network_file", metavar="[NETWORK]", type=PATH, required=False)
@click.argument("logs", metavar="[LOG...]", type=PATH, nargs=-1)
@common.verbose_option
def verify(controller_file: Path, network_file: Path | None, logs: tuple[Path, ...], verbose: bool) -> None:
    """Check a controller's certificate again, with no solver.

    With NETWORK, also that it belongs to that network. With LOG, also that it holds for the sets rebuilt from the log.
    """
    from dhinf_ros._controller.file.reading import read_controller
    from dhinf_ros._controller.proof.belonging import check_belongs
    from dhinf_ros._design.change.offline import read_around
    from dhinf_ros._design.validation.on_log import verify_on_log
    from dhinf_ros._network.loading import load_network

    controller, _ = read_controller(controller_file)
    scope = "the consistency sets stored in the file"
    if network_file and logs:
        network, change = load_network(network_file), controller.solve.change
        relearned = [name for name in network.names if change and name in change.relearned]
        check_belongs(controller, network, rebuilt=relearned or network.names)
        if relearned:
            log = read_around(network, relearned, logs).log
            scope = f"the stored sets, and for those of {listing(relearned)} rebuilt from the log too"
        else:
            _, log = common.load(network_file, logs)
            scope = "the sets rebuilt from the log too"
        verify_on_log(controller, network, log, relearned or network.names)
    elif network_file:
        check_belongs(controller, load_network(network_file))
    announce(controller, verbose=verbose)
    click.echo(f"Verified: every node's inequality holds for {scope}.")

"""up, and the operator's enable, stop, redesign and reconfigure."""

import os
import random
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
from click.core import ParameterSource

from dhinf_ros._cli import common
from dhinf_ros._errors import BadInput, DhinfError, listing

if TYPE_CHECKING:
    from dhinf_ros._protocol.control.progress import MoveWatch

_namespace_option = click.option("--namespace", default="", help="The namespace of every node and relative topic.")
_domain_option = click.option(
    "--domain", type=click.IntRange(0, 232), help="The ROS domain. Default: ROS_DOMAIN_ID; a simulation picks its own."
)
_samples_option = click.option(
    "--samples", type=int, help="Transitions to log under control.  [default: as in the first experiment]"
)
_AMPLITUDE_HELP = "The share of the excitation to add under control."
_SMALL_AMPLITUDE = 0.5


@click.command()
@click.argument("network")
@click.option(
    "--plant", metavar="PATH", help="Simulate this plant file. With no plant and no log, the run is on hardware."
)
@click.option(
    "--log", "logs", metavar="PATH", multiple=True, help="Feed this bag or CSV file to the nodes, with actuation off."
)
@click.option(
    "--out", metavar="DIR", required=True, help="Receives controller.json, summary.json, report.html and bag/."
)
@click.option("--samples", type=int, help="Transitions to log.  [default: 200, or what `excitation: auto` needs]")
@click.option("--steps", type=int, help="Control samples, then exit.  [default: 200; on hardware, until stopped]")
@common.seed_option
@common.method_option
@common.alpha_option
@click.option(
    "--loss", type=float, default=0.0, help="In simulation, the probability that a controller message is lost."
)
@click.option(
    "--realtime", is_flag=True, help="Simulate on the wall clock. The default, lock-step, is repeatable and faster."
)
@click.option("--analyze", is_flag=True, help="Bound the open-loop gain in place of designing a controller.")
@click.option("--controller", metavar="PATH", help="Deploy a saved controller file, with no new experiment.")
@click.option(
    "--only", metavar="NAME", multiple=True, help="On hardware, start only this subsystem here. May be repeated."
)
@click.option(
    "--processes",
    type=click.IntRange(1),
    help="Share the subsystems among this many processes.  [default: one each, up to 48]",
)
@_namespace_option
@click.option("--remap", metavar="FROM:=TO", multiple=True, help="A ROS remapping rule. May be repeated.")
@click.option("--use-sim-time", is_flag=True, help="On hardware, sample by /clock.")
@_domain_option
@click.option("--storage", type=click.Choice(["sqlite3", "mcap"]), help="The bag's format.  [default: sqlite3]")
@click.option("--bag-limit", type=int, metavar="MB", help="The most that the bag may take.  [default: 4000]")
@click.option("--params-file", metavar="PATH", help="A ROS parameter file with settings for the nodes. Flags win.")
@common.verbose_option
def up(**options: Any) -> None:
    """The whole job on ROS 2: log, certify, agree and control."""
    from dhinf_ros._ros.launch.options import Options
    from dhinf_ros._ros.launch.plan import make_plan
    from dhinf_ros._ros.launch.supervisor import run_plan

    source_of = click.get_current_context().get_parameter_source
    given = {name: value for name, value in options.items() if source_of(name) is not ParameterSource.DEFAULT}
    plan = make_plan(Options(**given))
    domain = plan.environment.get("ROS_DOMAIN_ID", "0")
    hosts = sum(process.role == "subsystems" for process in plan.processes)
    click.echo(
        f"Starting {len(plan.run.local)} subsystem node(s) in {hosts} process(es): {plan.run.settings.mode}, ROS "
        f"domain {domain}."
    )
    raise SystemExit(run_plan(plan))


def _operator_options(command: Callable[..., None]) -> Callable[..., None]:
    timeout = click.option(
        "--timeout", type=click.FloatRange(0), default=20.0, show_default=True, help="Seconds to wait for a node."
    )
    return common.network_argument(_namespace_option(_domain_option(timeout(command))))


def _ros_arguments(namespace: str, domain: int | None) -> list[str]:
    """Also sees to it that ROS is there, and in the right domain."""
    from dhinf_ros._ros.launch.ros_setup import namespace_arguments, require_ros

    arguments = namespace_arguments(namespace)
    require_ros()
    if domain is not None:
        os.environ["ROS_DOMAIN_ID"] = str(domain)
    return arguments


def _call(name: str, network_file: Path, namespace: str, domain: int | None, timeout: float) -> None:
    from dhinf_ros._network.loading import load_network

    network = load_network(network_file)
    arguments = _ros_arguments(namespace, domain)
    from dhinf_ros._ros.asking import call

    answer, warnings = call(network, name, arguments, timeout)
    common.say(warnings, "warning: ", err=True)
    click.echo(answer)


def _request_change(
    terms: dict[str, Any], network_file: Path, namespace: str, domain: int | None, timeout: float
) -> None:
    from dhinf_ros._design.solve.methods import request_for
    from dhinf_ros._network.loading import load_network
    from dhinf_ros._network.validation import validated
    from dhinf_ros._protocol.change.request import NUMBER_BITS, ChangeOptions, ChangeRequest
    from dhinf_ros._ros.wiring import check_wiring

    network = load_network(network_file)
    number = random.SystemRandom().randrange(1, 1 << NUMBER_BITS)
    given = {key: value for key, value in terms.items() if value is not None}
    request = ChangeRequest(network, validated(ChangeOptions, given | {"number": number}))
    if not request.terms.redesign:
        request_for(network)
        check_wiring(network)
    arguments = _ros_arguments(namespace, domain)
    from dhinf_ros._ros.changing import request_change

    click.echo(request_change(request, arguments, timeout, click.echo))


@click.command()
@_operator_options
@click.option("--accept-approximate", is_flag=True, help="Run a controller whose gamma has no confidence level.")
@click.option("--clear-alarm", is_flag=True, help="The plant is mended: resume the controller that an alarm set aside.")
def enable(accept_approximate: bool, clear_alarm: bool, **options: Any) -> None:
    """Let a running network command its actuators, if every node is healthy.

    It resumes the controller that the nodes hold. Only a network that has had none starts an experiment.
    """
    from dhinf_ros._protocol.transport.messages import ACCEPT_APPROXIMATE, CLEAR_ALARM

    # A controller that has had an alarm has run, and so has been accepted.
    _call(CLEAR_ALARM if clear_alarm else ACCEPT_APPROXIMATE if accept_approximate else "enable", **options)


@click.command()
@_operator_options
def stop(network_file: Path, namespace: str, domain: int | None, timeout: float) -> None:
    """Send every subsystem of a running network to its safe input."""
    # Only the names are read, so that neither a slow import nor a mistake in the file holds up a stop.
    from dhinf_ros._network.roster import subsystem_names

    names = subsystem_names(network_file)
    arguments = _ros_arguments(namespace, domain)
    from dhinf_ros._ros import calling

    try:
        click.echo(calling.stop(names, arguments, timeout))
    except DhinfError as failure:
        from dhinf_ros._network.loading import load_network

        try:
            load_network(network_file)
        except BadInput as mistake:
            raise BadInput(f"{failure}. The network file has a mistake too: {mistake}") from None
        raise


@click.command()
@_operator_options
@click.option("--keep-control", is_flag=True, help="Learn under the running controller, and switch with no stop.")
@click.option("--forget", is_flag=True, help="With --keep-control: leave the old data out, as after an alarm.")
@click.option("--accept-worse", is_flag=True, help="With --keep-control: switch even if the new controller does worse.")
@_samples_option
@click.option("--amplitude", type=float, help=f"{_AMPLITUDE_HELP}  [default: {_SMALL_AMPLITUDE}]")
def redesign(
    keep_control: bool, forget: bool, accept_worse: bool, samples: int | None, amplitude: float | None, **options: Any
) -> None:
    """Make a running network log and design afresh."""
    if keep_control:
        amplitude = _SMALL_AMPLITUDE if amplitude is None else amplitude
        terms = {"redesign": True, "forget": forget, "accept_worse": accept_worse}
        _request_change(terms | {"samples": samples, "amplitude": amplitude}, **options)
    elif forget or accept_worse or samples is not None or amplitude is not None:
        raise BadInput("--forget, --accept-worse, --samples and --amplitude need --keep-control")
    else:
        _call("redesign", **options)


@click.command()
@_operator_options
@_samples_option
@click.option("--amplitude", type=float, help=f"{_AMPLITUDE_HELP}  [default: 1]")
@click.option(
    "--growth", type=float, help="The share by which gamma may grow before more nodes solve again.  [default: 0.05]"
)
def reconfigure(samples: int | None, amplitude: float | None, growth: float | None, **options: Any) -> None:
    """Take a network that is under control to this file, with no stop.

    The file may add or remove subsystems and edges, or change weights. A node that joins must already run with it.
    """
    _request_change({"samples": samples, "amplitude": amplitude, "growth": growth}, **options)


def _ask(
    parts: Mapping[str, Mapping[str, Any]], accepted: Callable[[float], str], waits: bool, **options: Any
) -> "MoveWatch | None":
    """`accepted` gives the words for a request that is taken, from the time at which it starts."""
    arguments = _ros_arguments(options["namespace"], options["domain"])
    from dhinf_ros._ros.asking import Taken, ask

    def say(taken: Taken) -> None:
        for remark in taken.remarks:
            click.echo(f"Note: {remark}.")
        click.echo(accepted(taken.start))

    try:
        return ask(parts, arguments, options["timeout"], say, waits)
    except KeyboardInterrupt:
        if waits:  # whoever waits for a move expects this to end it
            from dhinf_ros._ros.sending import hold

            hold(list(parts), arguments, options["timeout"])
            click.echo("The move was ended.")
        raise


@click.command()
@_operator_options
@click.argument("trajectory", type=common.PATH)
@click.option("--wait", is_flag=True, help="Wait for its end, and fail unless all arrive. Ctrl-C then ends the move.")
def follow(network_file: Path, trajectory: Path, wait: bool, **options: Any) -> None:
    """Start a running network on a trajectory: a table of the time and some outputs, read as a log is."""
    from dhinf_ros._logs.trajectories import read_trajectories
    from dhinf_ros._network.loading import load_network

    trajectories = read_trajectories(load_network(network_file), trajectory)
    seconds = max(table["time"][-1] for table in trajectories.values())

    def accepted(start: float) -> str:
        when = f"starts at ROS time {start:.6f}, and takes {seconds:g} s"
        return f"Accepted by {listing(trajectories)}: the trajectory {when}."

    if (watch := _ask(trajectories, accepted, wait, **options)) and watch.outcome:
        if watch.outcome.kind != "arrived":
            raise DhinfError(f"the trajectory was not completed: {watch.outcome.text}")
        size, signal = watch.largest_error
        elapsed = max(report.elapsed for report in watch.reports.values())
        click.echo(f"Arrived after {elapsed:.3g} s. The largest error was {size:.3g}, in {signal or 'all outputs'}.")


@click.command()
@_operator_options
@click.argument("table", type=common.PATH)
def forecast(network_file: Path, table: Path, namespace: str, domain: int | None, timeout: float) -> None:
    """Tell a running network what some signals under `feedforward`, or some edges of bands, will be.

    The table is read as a log is. Its times are seconds from now, or dates.
    """
    from dhinf_ros._logs.forecasts import read_forecasts
    from dhinf_ros._network.loading import load_network

    network = load_network(network_file)
    arguments = _ros_arguments(namespace, domain)
    from dhinf_ros._ros.asking import tell

    forecasts = read_forecasts(network, table, time.time())
    tell(forecasts, arguments, timeout)
    seconds = max(own["time"][-1] for own in forecasts.values())
    click.echo(f"Accepted by {listing(forecasts)}: the forecast reaches {seconds:.6g} s ahead.")


@click.command("set")
@_operator_options
@click.argument("assignments", metavar="SUBSYSTEM/SIGNAL=VALUE...", nargs=-1, required=True)
def set_points(network_file: Path, assignments: tuple[str, ...], **options: Any) -> None:
    """Change set points of a running network, and wait until its nodes have accepted them."""
    from dhinf_ros._network.assignments import set_points_from
    from dhinf_ros._network.loading import load_network

    parts = set_points_from(load_network(network_file), assignments)
    values = [f"{name}/{output} = {value:g}" for name, own in parts.items() for output, value in own.items()]
    _ask(parts, lambda _: f"Accepted: {', '.join(values)}", False, **options)


@click.command()
@_operator_options
def hold(network_file: Path, namespace: str, domain: int | None, timeout: float) -> None:
    """End every move of a running network within the limits, and go on controlling where the plant is."""
    from dhinf_ros._network.roster import subsystem_names

    names = subsystem_names(network_file)
    arguments = _ros_arguments(namespace, domain)
    from dhinf_ros._ros import sending

    sending.hold(names, arguments, timeout)
    click.echo(f"Holding: {listing(names)}")


@click.command()
@common.network_argument
@_namespace_option
@_domain_option
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object; with --watch, one each second.")
@click.option("--watch", is_flag=True, help="Show a live view with small plots, until Ctrl-C.")
@click.option(
    "--timeout", type=click.FloatRange(0), default=10.0, show_default=True, help="Seconds after which a node is silent."
)
def status(network_file: Path, namespace: str, domain: int | None, as_json: bool, watch: bool, timeout: float) -> None:
    """Show what each subsystem of a running network is doing. It only listens."""
    from dhinf_ros._network.loading import load_network

    network = load_network(network_file)
    arguments = _ros_arguments(namespace, domain)
    from dhinf_ros._ros.watching import show

    show(network, arguments, timeout, as_json, watch)

"""up, and the operator's enable, stop and redesign."""

import os
from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from dhinf_ros._cli import common

_namespace_option = click.option("--namespace", default="", help="The namespace of every node and relative topic.")
_domain_option = click.option(
    "--domain", type=click.IntRange(0, 232), help="The ROS domain. Default: ROS_DOMAIN_ID; a simulation picks its own."
)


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
@click.option("--samples", type=int, help="Transitions to log.  [default: 200]")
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
@click.option("--params-file", metavar="PATH", help="A ROS parameter file with settings for the nodes. Flags win.")
def up(**options: Any) -> None:
    """The whole job on ROS 2: log, certify, agree and control."""
    from dhinf_ros._ros.options import Options
    from dhinf_ros._ros.plan import make_plan
    from dhinf_ros._ros.supervisor import run_plan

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


def _operator_command(name: str, summary: str) -> click.Command:
    @click.command(name, help=summary)
    @common.network_argument
    @_namespace_option
    @_domain_option
    @click.option(
        "--timeout", type=click.FloatRange(0), default=20.0, show_default=True, help="Seconds to wait for a node."
    )
    def command(network_file: Path, namespace: str, domain: int | None, timeout: float) -> None:
        from dhinf_ros._network.loading import load_network
        from dhinf_ros._ros.plan import namespace_arguments, require_ros

        network, arguments = load_network(network_file), namespace_arguments(namespace)
        require_ros()
        if domain is not None:
            os.environ["ROS_DOMAIN_ID"] = str(domain)
        from dhinf_ros._ros.operator import call

        answer, warnings = call(network, name, arguments, timeout)
        common.say(warnings, "warning: ", err=True)
        click.echo(answer)

    return command


COMMANDS = [
    up,
    _operator_command("enable", "Let a running network command its actuators, if every node is healthy."),
    _operator_command("stop", "Send every subsystem of a running network to its safe input."),
    _operator_command("redesign", "Make a running network log and design afresh."),
]

"""Arguments and steps that several subcommands share."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from dhinf_ros._errors import BadInput

if TYPE_CHECKING:
    from dhinf_ros._data.transitions import Log
    from dhinf_ros._network.model import Network

PATH = click.Path(path_type=Path, readable=False)


def _alpha(_: click.Context, __: click.Parameter, text: str | None) -> Any:
    try:
        return text if text in (None, "common") else float(text or "")
    except ValueError:
        raise click.BadParameter(f"found '{text}', expected a number or 'common'") from None


network_argument = click.argument("network_file", metavar="NETWORK", type=PATH)
logs_argument = click.argument("logs", metavar="LOG...", type=PATH, nargs=-1, required=True)
method_option = click.option(
    "--method",
    type=click.Choice(["static", "dynamic", "elimination"]),
    help="Default: static if every state is measured with no sensor weight, else dynamic.",
)
solver_option = click.option(
    "--solver", type=click.Choice(["message_passing", "clarabel", "scs"]), default="message_passing", show_default=True
)
alpha_option = click.option(
    "--alpha",
    callback=_alpha,
    help="For elimination: the paper's multiplier, or 'common' to search one. Default: search one per node.",
)
json_option = click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
verbose_option = click.option("--verbose", is_flag=True, help="Show the margins, tuned keys and iterations.")
seed_option = click.option(
    "--seed", type=click.IntRange(0), default=0, show_default=True, help="For excitation and simulated noise."
)
plant_option = click.option("--plant", type=PATH, required=True, help="The plant file with the true model.")


def say(lines: Iterable[str], prefix: str = "", err: bool = False) -> None:
    """Print each line after `prefix`, on standard error if `err`."""
    for line in lines:
        click.echo(prefix + line, err=err)


def load(network_file: Path, logs: Sequence[Path], quiet: bool = False) -> tuple["Network", "Log"]:
    """Read the inputs, and say how the log was read and what of it is used: if `quiet`, on standard error."""
    from dhinf_ros._logs.reading import read_with_account
    from dhinf_ros._network.loading import load_network
    from dhinf_ros._report.words import data_use

    network = load_network(network_file)
    log, account = read_with_account(network, logs)
    say(log.notes, "warning: ", err=True)
    say(account, err=quiet)
    say(data_use(network, log), "Data: ", err=quiet)
    return network, log


def require_new(outputs: Sequence[Path | None], inputs: Sequence[Path]) -> None:
    """Refuse, before any work, an output that is a folder or would overwrite an input or another output."""
    taken = {path.resolve() for path in inputs}
    for path in filter(None, outputs):
        if path.is_dir():
            raise BadInput(f"{path}: found a folder, expected the name of a file to write")
        if path.resolve() in taken:
            raise BadInput(f"{path}: this would overwrite another file of this command; choose another name")
        taken.add(path.resolve())

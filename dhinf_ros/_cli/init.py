"""init."""

from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from dhinf_ros._cli import common
from dhinf_ros._cli.common import PATH, say
from dhinf_ros._errors import BadInput, printable

if TYPE_CHECKING:
    from dhinf_ros._drafting.channels import Channel, Inventory, Role

_MOST_LISTED = 200


def _settings(_: click.Context, __: click.Parameter, given: tuple[str, ...]) -> dict[str, Any]:
    settings: dict[str, Any] = {}
    for setting in given:
        key, equals, value = setting.partition("=")
        if not equals:
            raise click.BadParameter(f"found '{setting}', expected KEY=VALUE, such as time_unit=ms")
        settings[key] = value.split(",") if key == "header" else value
    return settings


@click.command()
@common.logs_argument
@click.option("--out", type=PATH, help="The network file to write. Without it, the logs are only listed.")
@click.option("--inputs", metavar="PATTERN", multiple=True, help="The headings or topics that are inputs: '*/heat'.")
@click.option("--outputs", metavar="PATTERN", multiple=True, help="The same for outputs. Both flags may be repeated.")
@click.option("--sample-time", type=click.FloatRange(1e-9, 1e9), help="In seconds. Default: that of the log.")
@click.option(
    "--log",
    "settings",
    metavar="KEY=VALUE",
    multiple=True,
    callback=_settings,
    help="A setting of the network file's `log` section, where the log is ambiguous.",
)
def init(
    logs: tuple[Path, ...],
    out: Path | None,
    inputs: tuple[str, ...],
    outputs: tuple[str, ...],
    sample_time: float | None,
    settings: dict[str, Any],
) -> None:
    """List what logs hold, and draft a network file for them in which each guess is marked."""
    from dhinf_ros._drafting.channels import roles_of
    from dhinf_ros._drafting.draft import Stated, drafted
    from dhinf_ros._drafting.inventory import inventory_of
    from dhinf_ros._files import write_text
    from dhinf_ros._network.schema import LogKeys
    from dhinf_ros._network.validation import validated

    common.require_new([out], logs)
    if out:
        _require_no_edits(out)
    stated = Stated(inputs, outputs, sample_time, validated(LogKeys, settings, "--log"))
    try:
        inventory = inventory_of(logs, stated.log)
        roles = roles_of(inventory.channels, inputs, outputs)
        say(_listing(inventory, roles))
        if out is None:
            say(inventory.notes, "warning: ", err=True)
            return
        draft = drafted(logs, inventory, roles, stated)
    except BadInput as error:
        if "set log." in str(error) or "under log." in str(error):
            raise BadInput(f"{error}. Give `init` such a setting as --log KEY=VALUE") from None
        raise
    say(draft.notes, "warning: ", err=True)
    say(draft.account)
    write_text(out, draft.text)
    edges = sum(map(len, draft.network.graph.values())) // 2
    click.echo(f"Wrote {out}: {len(draft.network.names)} subsystem(s) and {edges} edge(s).")
    click.echo("Check the lines marked as guesses, the limits above all, and then run `dhinf synthesize`.")


def _require_no_edits(out: Path) -> None:
    """A network file that someone has edited may hold the only record of a plant's limits."""
    from dhinf_ros._drafting.draft import is_unedited

    with suppress(UnicodeDecodeError):  # a draft is in UTF-8
        if not out.is_file() or not out.stat().st_size or is_unedited(out.read_text("utf-8")):
            return
    raise BadInput(f"{out} exists and is not an unedited draft; choose another name, or remove it")


def _listing(inventory: "Inventory", roles: "dict[Channel, Role]") -> Iterator[str]:
    from dhinf_ros._drafting.channels import Role
    from dhinf_ros._report.words import aligned

    rows = [["signal", "values", "every", "from", "to", "taken as"]]
    idle = {one for one in inventory.channels if one.source and not one.varies and roles[one] is Role.UNUSED}
    listed = [channel for channel in inventory.channels if channel not in idle]
    for channel in listed[:_MOST_LISTED]:
        every = f"{channel.period:.4g} s" if inventory.timed and channel.period > 0 else "-"
        extremes = [f"{channel.known.min():.5g}", f"{channel.known.max():.5g}"]
        rows.append([printable(channel.label), str(len(channel.known)), every, *extremes, roles[channel].value])
    yield from ("  ".join(row).rstrip() for row in aligned(rows))
    if len(listed) > _MOST_LISTED:
        yield f"and {len(listed) - _MOST_LISTED} more signals"
    for topic, count in sorted(Counter(channel.source.topic for channel in idle if channel.source).items()):
        yield f"{printable(topic)} has {count} further field(s) that never change"
    for name, why in inventory.unusable.items():
        yield f"{printable(name)} {why}"

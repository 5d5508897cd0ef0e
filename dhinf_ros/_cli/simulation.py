"""example, simulate and paper."""

from pathlib import Path

import click

from dhinf_ros._cli import common
from dhinf_ros._cli.common import PATH
from dhinf_ros._errors import BadInput


@click.command()
@click.argument("name", default="masses")
@click.option("--out", type=PATH, required=True, help="The folder for network.yaml and plant.yaml.")
@click.option(
    "--size",
    type=click.IntRange(1, 100_000),
    help="The number of subsystems, for heaters, masses, ring, platoon, rooms, fleet and neutralisation.",
)
def example(name: str, out: Path, size: int | None) -> None:
    """Write an example's network and plant files.

    NAME is heaters (the demo), masses, ring, platoon, rooms, fleet, neutralisation, three, power5,
    tank_minimum_phase or tank_non_minimum_phase.
    """
    from dhinf_ros._files import write_text
    from dhinf_ros._simulation.examples import example_texts

    texts = {out / file: text for file, text in example_texts(name, size).items()}
    for path, text in texts.items():
        if path.exists() and path.read_bytes() != text.encode():
            raise BadInput(f"{path} exists with other content; choose another folder")
    for path, text in texts.items():
        write_text(path, text)
    click.echo(f"Wrote network.yaml and plant.yaml to {out}")


@click.command()
@common.network_argument
@common.plant_option
@click.option("--out", type=PATH, required=True, help="The CSV file to write.")
@click.option(
    "--samples", type=click.IntRange(1), help="Transitions to log.  [default: 200, or what `excitation: auto` needs]"
)
@common.seed_option
def simulate(network_file: Path, plant: Path, out: Path, samples: int | None, seed: int) -> None:
    """Make a log of a simulated experiment, without ROS."""
    from dhinf_ros import _api
    from dhinf_ros._logs.csv.file import write_csv

    common.require_new([out], [network_file, plant])
    network = _api.load_network(network_file)
    log = _api.simulate(network, plant, samples=samples, seed=seed)
    write_csv(log, network.sample_time, out)
    common.say(log.notes, "warning: ", err=True)
    click.echo(f"Wrote {log.values.shape[1] - 1} transitions to {out}")


@click.command()
@click.option(
    "--out", type=PATH, default="paper", show_default=True, help="The folder for the figures and results.json."
)
@click.option(
    "--seeds", type=click.IntRange(1), default=5, show_default=True, help="Seeds 0 to this, less one, are all used."
)
def paper(out: Path, seeds: int) -> None:
    """Redraw the two figures of Steentjes, Lazar and Van den Hof, and print their tables."""
    from dhinf_ros._report.paper import reproduce

    common.say(reproduce(out, seeds))

"""The dhinf command. Each subcommand imports what it needs when it runs, so `--help` is instant."""

import gc
import os
import sys

import click

from dhinf_ros import __version__
from dhinf_ros._cli import design, init, inspect, running, simulation
from dhinf_ros._errors import DhinfError


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(__version__, prog_name="dhinf")
def dhinf() -> None:
    """Turn noisy logs of a network of coupled plants into a distributed controller with a proven H-infinity bound.

    Exit codes: 0 done; 2 bad input; 3 the data support no certificate, or one does not verify; 1 anything else.
    """


for module in (design, init, inspect, running, simulation):
    for member in vars(module).values():
        if isinstance(member, click.Command):
            dhinf.add_command(member)


def main() -> None:
    """Run the command, and turn each expected failure into one line and its exit code."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # before numpy starts threads that would only fight
    os.environ.setdefault("PYDANTIC_DISABLE_PLUGINS", "1")  # the search for them reads every installed package
    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    try:
        dhinf(prog_name="dhinf")
    except (DhinfError, OSError, MemoryError) as error:
        click.echo(f"error: {str(error) or 'out of memory'}", err=True)
        sys.exit(getattr(error, "exit_code", 1))
    finally:
        gc.freeze()  # spares the exit a last collection

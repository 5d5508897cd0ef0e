"""A running network's state, as a table with small plots or as JSON."""

from collections import defaultdict, deque
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any

from rich.console import Group
from rich.table import Table
from rich.text import Text

from dhinf_ros._errors import printable
from dhinf_ros._network.model import Network
from dhinf_ros._protocol.status import NodeStatus
from dhinf_ros._report import words

Statuses = Mapping[str, NodeStatus | None]
"""By subsystem, with None for one that is silent."""

SILENT = "silent"
_KEYS = ("phase", "verdict", "gamma", "set_point", "outputs", "commands", "warnings", "cause", "lacking", "void")
_MORE_KEYS = ("on_trajectory", "on_enable", "collected", "to_collect", "steps", "misses", "saturated", "glitches")
_MONITOR_KEYS = ("model", "level", "cautious")
_COLOURS = {"controlling": "green", "safe": "red", SILENT: "red"}
_BARS, _POINTS = "▁▂▃▄▅▆▇█", 30


def document_of(statuses: Statuses) -> dict[str, Any]:
    """A silent subsystem has the same keys as the others."""
    documents = {name: asdict(status or NodeStatus(name, SILENT)) for name, status in statuses.items()}
    keys = _KEYS + _MORE_KEYS + _MONITOR_KEYS
    return {"subsystems": {name: {key: own[key] for key in keys} for name, own in documents.items()}}


class LiveView:
    """Keeps each signal's last values for its plot."""

    def __init__(self, network: Network) -> None:
        self._network = network
        self._past: dict[tuple[str, str], deque[float]] = defaultdict(lambda: deque(maxlen=_POINTS))
        self._before: dict[str, dict[str, float]] = {}

    def picture(self, statuses: Statuses, plots: bool) -> Group:
        """A row for each signal, and below them all that there is to say."""
        table, remarks = Table(box=None, pad_edge=False), []
        for heading in ("subsystem", "phase", "verdict", "signal", "value", "set point", *["lately"] * plots):
            table.add_column(heading, justify="right" if heading in ("value", "set point") else "left", overflow="fold")
        for name, heard in statuses.items():
            status = heard or NodeStatus(name, SILENT)
            values = status.outputs | status.commands
            if values != self._before.get(name):  # a slow plant's sample is plotted once
                for signal, value in values.items():
                    self._past[name, signal].append(value)
            self._before[name] = values
            verdict = "void" if status.void else status.verdict or ""
            first = [
                Text(printable(name), "bold"),
                Text(status.phase, _COLOURS.get(status.phase, "yellow")),
                Text(verdict),
            ]
            keys = self._network.subsystems[name].sensed.keys
            for signal in keys.states + keys.inputs:
                numbers = [f"{of[signal]:.5g}" if signal in of else "" for of in (values, status.set_point)]
                plot = [Text(sparkline(self._past[name, signal]), "cyan")] * plots
                table.add_row(*first, Text(printable(signal)), *numbers, *plot)
                first = [Text()] * len(first)
            remarks += [(name, text) for text in self._remarks(status)]
        return Group(table, *(Text(printable(line)) for line in words.grouped(remarks, len(statuses))))

    def _remarks(self, status: NodeStatus) -> list[str]:
        if status.phase == SILENT:
            return ["nothing was heard; check that it runs, and ROS_DOMAIN_ID and the namespace"]
        remarks = [status.cause * (status.phase == "safe"), status.lacking, status.stage or ""]
        if status.collected and status.to_collect:
            remarks.append(words.progress_of_experiment(status.collected, status.to_collect, self._network.sample_time))
        if status.model:
            remarks.append(f"the model is {status.model}" + (" by the running plant" * (status.model != "in doubt")))
        remarks += [f"warning: {text}" for text in status.warnings]
        return remarks + [f"on `dhinf enable`, {status.on_enable}"] * bool(status.on_enable)


def sparkline(values: Sequence[float]) -> str:
    """A bar for each value, from the lowest to the highest of them."""
    low, high = min(values, default=0), max(values, default=0)
    return "".join(_BARS[round((len(_BARS) - 1) * (value - low) / (high - low or 1))] for value in values)

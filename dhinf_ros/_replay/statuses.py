"""What the nodes of a recorded run said of themselves on /diagnostics."""

import json
from pathlib import Path
from typing import Any, NamedTuple

from dhinf_ros._errors import BadInput
from dhinf_ros._logs.bags.messages import Bag
from dhinf_ros._network.naming import DIAGNOSTICS_TOPIC
from dhinf_ros._replay.recorded_run import RecordedRun


class Status(NamedTuple):
    """The keys of a `NodeStatus` that every release has sent.

    `received` is in seconds on the recorder's clock, and `identity` is the hardware_id of the node's network.
    """

    received: float
    identity: str
    subsystem: str
    phase: str
    cause: str
    code: int
    epoch: int
    steps: int
    misses: int
    void: bool


def read_statuses(path: Path, run: RecordedRun) -> list[Status]:
    """Those of this run's nodes, in the order of recording. `path` is the one that the run was read from."""
    statuses = [
        _decoded(entry, received / 1e9)
        for _, received, message in Bag(path).messages(lambda topic: topic == DIAGNOSTICS_TOPIC)
        for entry in message.status
        if entry.hardware_id.split()[:2] == ["dhinf_ros", run.namespace]
    ]
    statuses = [status for status in statuses if status.subsystem in run.network.subsystems]
    # Around a change, nodes of the same names speak for another network, whose rows are not in this bag.
    epochs = {name: set(rows.epoch.tolist()) - {0} for name, rows in run.rows.items()}
    ours = {status.identity for status in statuses if status.epoch in epochs.get(status.subsystem, ())}
    return [status for status in statuses if status.identity in ours] if ours else statuses


def _decoded(entry: Any, received: float) -> Status:
    values = {pair.key: pair.value for pair in entry.values}
    try:
        texts = [values[key] for key in ("subsystem", "phase", "cause")]
        others = [json.loads(values[key]) for key in ("code", "epoch", "steps", "misses", "void")]
        return Status._make([received, entry.hardware_id, *texts, *others])
    except (KeyError, ValueError) as error:
        raise BadInput(f"{DIAGNOSTICS_TOPIC} holds a status that this package did not write ({error!r})") from None

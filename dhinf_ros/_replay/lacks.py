"""Finding the samples that the nodes took and the bag does not hold.

A gap alone proves nothing, as a node under load skips samples. So the rows are held against what the nodes counted.
"""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from dhinf_ros._controller.local import LocalController, NetworkController
from dhinf_ros._data.transitions import Log, transitions
from dhinf_ros._design.validation.on_log import data_of
from dhinf_ros._errors import NoCertificate, listing
from dhinf_ros._identification.sets.fitting import fit_subsystem
from dhinf_ros._logs.bags.recording import Rows
from dhinf_ros._network.model import Network
from dhinf_ros._protocol.transport.messages import FINISHED
from dhinf_ros._replay.recorded_run import RecordedRun
from dhinf_ros._replay.statuses import Status


def experiment_lacks(run: RecordedRun, controller: NetworkController, statuses: list[Status]) -> list[str]:
    """A clause for each sign that the bag's experiment is not all that the controller was designed from."""
    log = run.experiment()
    if log is None:
        was_made = any(one.phase == "collecting" and one.epoch == controller.solve.experiment for one in statuses)
        return ["the nodes made an experiment, but its rows are absent"] * was_made
    return [
        f"{name} learned from {part.noise_test.count} transitions, but the bag's experiment gives {count}"
        for name, part in controller.parts.items()
        if part.noise_test and (count := _transitions_used(run.network, part, log)) != part.noise_test.count
    ]


def _transitions_used(network: Network, part: LocalController, log: Log) -> int:
    name = part.structure.name
    data = transitions(network, data_of(network, part, log), name, part.structures)
    try:
        test = fit_subsystem(network, name, data).noise_test  # a fit may leave some out
    except NoCertificate:
        test = None
    return test.count if test else data.count


def control_lacks(run: RecordedRun, controller: NetworkController, statuses: list[Status]) -> list[str]:
    """A clause for each node that lacks rows of a spell under this controller."""
    tallies = _tallies(statuses)
    epochs = {epoch for _, epoch in tallies if epoch >= run.first_epoch}.union(run.control_epochs())
    absent = [name for name in run.network.names if name not in run.rows]
    if absent and (run.control_epochs() or any(map(_has_ended, tallies.values()))):
        return [f"there are no rows of {listing(absent)}"]
    lacks = []
    for epoch in sorted(epochs):
        spell = {name: rows.during("controlling", epoch) for name, rows in run.rows.items()}
        for name in spell:
            signs = [
                *_against_counts(run, name, epoch, tallies[name, epoch]),
                *_against_neighbors(controller, name, spell),
            ]
            lacks += signs[:1]
    return lacks


def _tallies(statuses: list[Status]) -> dict[tuple[str, int], list[Status]]:
    """By node and epoch, the statuses whose counters are of that spell. They stand until the node is armed again."""
    tallies = defaultdict(list)
    spells: dict[str, int] = {}
    for status in statuses:
        if status.phase == "controlling":
            spells[status.subsystem] = status.epoch
        elif status.phase == "armed" or not status.steps:  # with no steps, it was started anew
            spells.pop(status.subsystem, None)
        if status.subsystem in spells:
            tallies[status.subsystem, spells[status.subsystem]].append(status)
    return tallies


def _has_ended(tally: list[Status]) -> bool:
    """Whether the spell came to an end that leaves the recorder the time to take the last rows."""
    return any(status.code or status.cause.startswith(FINISHED) for status in tally)


def _against_counts(run: RecordedRun, name: str, epoch: int, tally: list[Status]) -> Iterator[str]:
    everything = run.rows[name]
    rows = everything.during("controlling", epoch)
    held = len(rows.sample)
    before = tally[0].steps if tally and epoch == run.switch_epoch else 0  # the counters go on through a switch
    counted = max((status.steps - before for status in tally), default=0)
    # A node's rows come in order, so only those after its last one can be lost when a run is cut off.
    goes_on = (everything.epoch > epoch).any() or len(everything.during("safe", epoch).sample)
    if held < counted and (goes_on or _has_ended(tally)):
        yield f"{name} took {counted} control samples, but the bag holds {held}"
    if not (held and run.settings.actuates):  # a playback has the gaps of its log
        return
    skipped = np.diff(rows.sample, prepend=rows.sample[0] - 1) - 1
    misses = np.cumsum(np.r_[0, skipped + rows.extra("#missing/").any(axis=1)])
    uncounted = any(misses[min(status.steps - before, held)] > status.misses for status in tally)
    if skipped.any() and (uncounted or run.settings.paced_by_nodes):
        yield f"the control rows of {name} have gaps where it skipped no sample"


def _against_neighbors(controller: NetworkController, name: str, spell: dict[str, Rows]) -> Iterator[str]:
    """A node that sent a message in a sample has a row for it."""
    own = spell[name].sample
    for other in controller.parts[name].structure.neighbors:
        theirs = controller.parts[other]
        place = theirs.structure.neighbors.index(name)
        if other in spell and theirs.receives[place]:
            heard = spell[other].sample[spell[other].extra("#missing/")[:, place] == 0]
            if count := len(np.setdiff1d(heard[heard < own.max(initial=0)], own)):
                yield f"{other} used {count} message(s) of {name} from samples of which {name} has no row"

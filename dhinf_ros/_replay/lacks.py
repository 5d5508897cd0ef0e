"""Finding the samples that the nodes took and the bag does not hold.

A gap alone proves nothing, as a node under load skips samples. So the rows are held against what the nodes counted.
"""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from dhinf_ros._controller.local import LocalController, NetworkController
from dhinf_ros._data.neighborhood import part_of
from dhinf_ros._data.transitions import GAP, Log, transitions
from dhinf_ros._errors import NoCertificate, listing
from dhinf_ros._identification.screening.record import acting, checksum, without
from dhinf_ros._identification.screening.restoring import restored
from dhinf_ros._identification.sets.fitting import fit_subsystem
from dhinf_ros._logs.bags.gaps import Gap, in_gaps
from dhinf_ros._logs.bags.recording import Rows
from dhinf_ros._network.loading import without_following
from dhinf_ros._network.model import Network
from dhinf_ros._protocol.settings import timing_for
from dhinf_ros._protocol.transport.messages import FINISHED
from dhinf_ros._replay.recorded_run import RecordedRun
from dhinf_ros._replay.statuses import Status

_UNDER_WAY = 2.0  # seconds by which a row may reach the bag after the status that counts it


def experiment_lacks(run: RecordedRun, controller: NetworkController, statuses: list[Status]) -> list[str]:
    """A clause for each sign that the bag's experiment is not all that the controller was designed from."""
    log = run.experiment()
    if log is None:
        was_made = any(one.phase == "collecting" and one.epoch == controller.solve.experiment for one in statuses)
        return ["the nodes made an experiment, but its rows are absent"] * was_made
    return [sign for part in controller.parts.values() if (sign := _against_fit(run.network, part, log))]


def _against_fit(network: Network, part: LocalController, log: Log) -> str:
    name, screening = part.structure.name, part.premise.screening
    log = _as_gathered(network, log, name)
    if screening and (screening.flaws or screening.processing):
        log = part_of(without_following(network), log, name)
        if checksum(log) != screening.checksum:  # its flaws cannot be found again, so the counts would say nothing
            return f"the experiment is not the one that {name} screened"
        log = without(restored(log, screening.processing), screening.flaws)
    data = transitions(network, acting(log, part.premise.maps), name, part.structures)
    count = data.count
    with suppress(NoCertificate):  # then the count is too low, or the verification says why
        if test := fit_subsystem(network, name, data).noise_test:
            count = test.count  # a fit may leave some out
    if part.noise_test and count != part.noise_test.count:
        return f"{name} learned from {part.noise_test.count} transitions, but the bag's experiment gives {count}"
    return ""


def _as_gathered(network: Network, log: Log, name: str) -> Log:
    """The log that a node held. It has no column for a sample that the node and all its neighbours skipped."""
    own = part_of(network, log, name)
    taken = np.flatnonzero(np.isfinite(own.values).any(axis=0))
    return Log(own.signals, own.values[:, taken], np.where(np.diff(taken) == 1, own.links[taken[:-1]], GAP))


def control_lacks(run: RecordedRun, controller: NetworkController, statuses: list[Status]) -> list[str]:
    """A clause for each node and spell of control, under any controller, of which rows are absent."""
    tallies = _tallies(statuses)
    absent = [name for name in run.network.names if name not in run.rows]
    if absent and (run.control_epochs() or any(map(_has_ended, tallies.values()))):
        return [f"there are no rows of {listing(absent)}"]
    lacks = []
    for epoch in sorted({epoch for _, epoch in tallies} | run.epochs("controlling")):
        spell = run.spell(epoch)
        for name in spell:
            signs = list(_against_counts(run, name, epoch, tallies[name, epoch], statuses))
            if epoch >= run.first_epoch:
                signs += _against_neighbors(controller, name, spell, run.recording.gaps)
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


def _against_counts(
    run: RecordedRun, name: str, epoch: int, tally: list[Status], statuses: list[Status]
) -> Iterator[str]:
    everything = run.rows[name]
    rows = everything.during("controlling", epoch)
    dropped = sum(gap.control_rows.get(name, {}).get(str(epoch), 0) for gap in run.recording.gaps)
    held = len(rows.sample) + dropped
    # The counters go on through a switch, which is the one way into control without being armed.
    was_armed = any((one.subsystem, one.phase, one.epoch) == (name, "armed", epoch) for one in statuses)
    before = tally[0].steps if tally and not was_armed else 0
    counted = max((status.steps - before for status in tally), default=0)
    # A node's rows come in order, so only those after its last one can be lost when a run is cut off.
    goes_on = (everything.epoch > epoch).any() or len(everything.during("safe", epoch).sample)
    due = counted if goes_on or _has_ended(tally) else _surely_recorded(run, tally, statuses) - before
    if held < due:
        yield f"{name} took {counted} control samples, but the bag holds {held}"
    if dropped or not (held and run.settings.actuates):  # a playback has the gaps of its log
        return
    skipped = np.diff(rows.sample, prepend=rows.sample[0] - 1) - 1
    misses = np.cumsum(np.r_[0, skipped + rows.extra("#missing/").any(axis=1)])
    uncounted = any(misses[min(status.steps - before, held)] > status.misses for status in tally)
    if skipped.any() and (uncounted or run.settings.paced_by_nodes):
        yield f"the control rows of {name} have gaps where it skipped no sample"


def _surely_recorded(run: RecordedRun, tally: list[Status], statuses: list[Status]) -> int:
    """Of the steps of a spell that was cut off, those whose rows had the time to reach the bag."""
    if run.settings.paced_by_nodes:  # the nodes may be any time ahead of the recorder
        return 0
    steps = [status.steps for status in tally if status.received < statuses[-1].received - _UNDER_WAY]
    return max(steps, default=0) - timing_for(run.network, run.settings).batch - 1


def _against_neighbors(
    controller: NetworkController, name: str, spell: dict[str, Rows], gaps: list[Gap]
) -> Iterator[str]:
    """A node that sent a message in a sample has a row for it."""
    own = spell[name].sample
    for other in controller.parts[name].structure.neighbors:
        theirs = controller.parts[other]
        place = theirs.structure.neighbors.index(name)
        if other in spell and theirs.receives[place]:
            heard = spell[other].sample[spell[other].extra("#missing/")[:, place] == 0]
            if count := len(np.setdiff1d(heard[(heard < own.max(initial=0)) & ~in_gaps(heard, gaps)], own)):
                yield f"{other} used {count} message(s) of {name} from samples of which {name} has no row"

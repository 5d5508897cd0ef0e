"""Checking a recorded run against itself."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from dhinf_ros._controller.controller import Controller
from dhinf_ros._controller.local import LocalController
from dhinf_ros._controller.runtime.stepping import Stepper, step_together
from dhinf_ros._data.transitions import Log, transitions
from dhinf_ros._design.offline import design_as_stated, design_from_log
from dhinf_ros._design.solve.synthesis import request_for
from dhinf_ros._design.validation.residuals import residuals_of
from dhinf_ros._errors import BadInput
from dhinf_ros._identification.sets.fitting import fit_subsystem
from dhinf_ros._identification.sets.noise_test import Monitor
from dhinf_ros._logs.bags.messages import Bag
from dhinf_ros._logs.bags.recording import Recording, Rows, is_own_topic
from dhinf_ros._network.loading import load_network
from dhinf_ros._network.model import Network
from dhinf_ros._network.naming import token
from dhinf_ros._protocol.control.history import WARMING_SAMPLES, unbroken_history
from dhinf_ros._protocol.design import NodeDesign, assembled

SAME = 1e-5
"""Relative differences below this come from the order of sums."""
_NEVER_SAME = 1e-2
_SAME_FIT = 1e-7
_ROUNDINGS, _SPREAD = 3, 10  # tries, and how far the effects of rounding differ from one try to the next


@dataclass(frozen=True)
class RecordedRun:
    network: Network
    description: dict[str, Any]
    recording: Recording
    controller: Controller | None
    notes: list[str]
    first_states: dict[str, list[float] | None] = field(default_factory=dict)

    @property
    def switch_epoch(self) -> int | None:
        """The epoch in which the controller took over from another, if it did."""
        return self.controller._solve.get("switch", {}).get("epoch") if self.controller else None

    def experiment(self) -> Log | None:
        """The log that the controller was designed from, or with no controller the newest one."""
        epoch = self.controller._solve.get("experiment") if self.controller else None
        if not self.recording.has_experiment() or (self.controller and epoch is None):
            return None
        log = self.recording.experiment(self.network, epoch)
        return log if log.values.size else None

    def control_epochs(self) -> list[int]:
        """The spells of control under the newest controller."""
        if not self.controller:
            return []
        designed = self.controller._solve.get("experiment", 0) if self.experiment() else 0
        if any(state is not None for state in self.first_states.values()):
            designed = self.switch_epoch or 0
        epochs = set(self.recording.rows(self.network.names[0]).during("controlling").epoch.tolist())
        return sorted(epoch for epoch in epochs if epoch >= designed)


def read_run(path: Path) -> RecordedRun:
    if not path.exists():
        raise BadInput(f"{path}: no such file or folder")
    bag, recording = Bag(path), Recording()
    for topic, _, message in bag.messages(is_own_topic):
        recording.add(topic, message)
    if recording.settings is None:
        raise BadInput(
            f"{path}: this bag was not recorded by `dhinf up`; give it to `dhinf check` or `dhinf synthesize`"
        )
    try:
        network = load_network(recording.settings["network"])
        newest = {
            name: documents[-1] for name in network.names if (documents := recording.controllers.get(token(name)))
        }
        designs = {name: NodeDesign.from_document(document, network, name) for name, document in newest.items()}
    except (KeyError, TypeError) as error:
        raise BadInput(f"{path}: the run's description is damaged ({error!r})") from None
    controller = assembled(designs) if len(designs) == len(network.names) else None
    first_states = {name: design.first_state for name, design in designs.items()}
    return RecordedRun(network, recording.settings, recording, controller, bag.storage.notes, first_states)


def designed_again(run: RecordedRun, log: Log) -> Controller:
    settings = run.description["settings"]
    request = request_for(run.network, settings["method"], settings["alpha"])
    from_log = _point_is_from_log(run)
    if run.controller and run.network.estimated and run.controller.richer_gain is None:
        return design_as_stated(run.network, log, request, from_log)  # as the release that recorded it did
    return design_from_log(run.network, log, request, point_from_log=from_log)


def _point_is_from_log(run: RecordedRun) -> bool:
    return run.description["settings"]["mode"] in ("hardware", "playback")


def difference(first: Controller, second: Controller) -> float:
    """The largest relative difference in gamma or in any Theta."""
    pairs = [(part.theta, second._parts[name].theta) for name, part in first._parts.items()]
    if any(ours.shape != theirs.shape for ours, theirs in pairs):
        return 1.0
    thetas = [np.abs(ours - theirs).max(initial=0) / np.abs(ours).max(initial=1e-300) for ours, theirs in pairs]
    return float(max(abs(first.gamma / second.gamma - 1), *thetas))


def within_rounding(run: RecordedRun, log: Log, again: Controller, found: float) -> bool:
    """Whether the order of sums explains a `difference` of `found` from the controller that was designed `again`.

    With memory many controllers come near the least gamma, and the solver's last steps among them magnify rounding.
    So a difference is held against those that changing the log's last digit makes.
    """
    if not SAME <= found < _NEVER_SAME:
        return found < SAME
    for seed in range(_ROUNDINGS):
        last_digits = 1e-15 * np.random.default_rng(seed).normal(size=log.values.shape)
        rounded = designed_again(run, replace(log, values=log.values * (1 + last_digits)))
        if found < _SPREAD * difference(again, rounded):
            return True
    return False


def only_the_memory_differs(run: RecordedRun, log: Log, again: Controller) -> bool:
    """Whether the design made `again` chose other filters, while the recorded ones give the recorded fits.

    Releases may fit the poles differently. A log that lacks samples gives other fits with any filters.
    """
    assert run.controller is not None
    recorded = run.controller._structures
    banks = [(own.memory.bank.A, again._structures[name].memory.bank.A) for name, own in recorded.items()]
    if all(ours.shape == theirs.shape and np.allclose(ours, theirs, atol=SAME) for ours, theirs in banks):
        return False
    for name, part in run.controller._parts.items():
        data = transitions(run.network, log, name, recorded)
        center = fit_subsystem(run.network, name, data, point_from_log=_point_is_from_log(run)).models.center
        if not np.abs(center - part.models.center).max() <= _SAME_FIT * np.abs(center).max():
            return False
    return True


def control_findings(run: RecordedRun) -> dict[str, Any]:
    """Run Theta on the recorded measurements, test the noise assumption, and sum up the timing."""
    controller, epochs = run.controller, run.control_epochs()
    if controller is None or not epochs:
        return {"steps": 0}
    everything = {name: run.recording.rows(name) for name in run.network.names}
    spells = [{name: rows.during("controlling", epoch) for name, rows in everything.items()} for epoch in epochs]
    settings = run.description["settings"]
    switched_on = settings["mode"] == "hardware" or settings.get("unbroken", False)
    errors = np.array(
        [
            _rerun(controller, spell, everything, switched_on, run.first_states if epoch == run.switch_epoch else {})
            for epoch, spell in zip(epochs, spells, strict=True)
        ]
    )
    all_rows = [rows for spell in spells for rows in spell.values()]
    latency = np.concatenate([rows.extra("#latency")[:, 0] for rows in all_rows])
    logs = [run.recording.log(run.network, "controlling", epoch) for epoch in epochs]
    tests = {name: [_alarms(run.network, controller, log, name) for log in logs] for name in run.network.names}
    return {
        "steps": sum(log.values.shape[1] for log in logs),
        "steps_rerun": int(errors[:, 3].sum()),
        "input_error": float(errors[:, 0].max() / max(errors[:, 1].max(), 1e-300)),
        "inputs_altered": int(errors[:, 2].sum()),
        "saturated": int(sum(rows.extra("#saturated").sum() for rows in all_rows)),
        "missed": int(
            sum(rows.extra("#missing/").any(axis=1).sum() + np.sum(np.diff(rows.sample) - 1) for rows in all_rows)
        ),
        "latency_median": float(np.median(latency)),
        "latency_p99": float(np.quantile(latency, 0.99)),
        "noise_assumption_broken": [name for name, results in tests.items() if any(results)],
        "noise_assumption_untested": [
            name for name, results in tests.items() if all(result is None for result in results)
        ],
    }


def _rerun(
    controller: Controller,
    spell: dict[str, Rows],
    everything: dict[str, Rows],
    switched_on: bool,
    first_states: dict[str, list[float] | None],
) -> tuple[float, float, int, int]:
    """The largest error, the largest output, how often the applied input was not Theta's, and the samples run.

    It ends where a node used the message of a neighbour whose row is not in the bag, as when a run is cut off.
    """
    parts = controller._parts
    steppers = {name: Stepper(part) for name, part in parts.items()}
    at = {name: {k: row for row, k in enumerate(rows.sample.tolist())} for name, rows in spell.items()}
    y, wanted, cut, missing = (
        {name: rows.extra(key) for name, rows in spell.items()} for key in ("#y", "#theta/", "#cut/", "#missing/")
    )
    # A run of format 1 records no offset, as it was the operating point.
    offsets = {name: rows.extra("#offset/") for name, rows in spell.items()}
    planned = any(offset.shape[1] for offset in offsets.values())
    applied = {
        name: spell[name].signals(part.structure.inputs)
        - (offsets[name] if planned else part.point[part.structure.n :])
        for name, part in parts.items()
    }
    for name in parts:
        if (state := first_states.get(name)) is not None:
            steppers[name]._state = np.array(state)
        elif switched_on and planned:
            _warm(steppers[name], parts[name], spell[name], everything[name])
    error = size = 0.0
    altered = steps = 0
    for k in sorted(set().union(*at.values())):
        rows = {name: index[k] for name, index in at.items() if k in index}
        lost = {
            name: {
                other for other, flag in zip(parts[name].structure.neighbors, missing[name][row], strict=True) if flag
            }
            for name, row in rows.items()
        }
        if any(set(parts[name].structure.neighbors) - lost[name] - rows.keys() for name in rows):
            break
        steps += 1
        present = {name: steppers[name] for name in rows}
        outputs = step_together(
            present, {name: y[name][row] for name, row in rows.items()}, controller._claim.exchanges, lost
        )
        for name, row in rows.items():
            error = max(error, np.abs(outputs[name] - wanted[name][row]).max(initial=0))
            size = max(size, np.abs(outputs[name]).max(initial=0))
            altered += bool(np.abs(outputs[name] - applied[name][row]).max(initial=0) > SAME * size)
            sent = applied[name][row] if switched_on or planned else wanted[name][row] - cut[name][row]
            steppers[name].advance(sent, cut[name][row] if cut[name][row].any() else None)
    return error, size, altered, steps


def _warm(stepper: Stepper, part: LocalController, spell: Rows, everything: Rows) -> None:
    """Start the filters as the node did, from its rows before the spell."""
    if not len(spell.sample):
        return
    own, start = part.structure, int(spell.sample[0])
    measured = np.flatnonzero(own.C.any(axis=0))
    y = everything.signals(own.states)[:, measured] @ own.C[:, measured].T
    first = int(np.flatnonzero((everything.sample == start) & (everything.epoch == spell.epoch[0]))[-1])
    before = slice(max(first - WARMING_SAMPLES, 0), first)
    past = unbroken_history(everything.sample[before], np.hstack([y, everything.signals(own.inputs)])[before], start)
    y_offset = y[first] - spell.extra("#y")[0]
    stepper.warm(past[:, : len(own.C)] - y_offset, past[:, len(own.C) :] - spell.extra("#offset/")[0])


def _alarms(network: Network, controller: Controller, log: Log, name: str) -> bool | None:
    tested = residuals_of(network, controller._parts[name], log)
    if tested is None or (test := controller._parts[name].noise_test) is None:
        return None
    return any(map(Monitor(test).alarms, tested.excess.tolist()))

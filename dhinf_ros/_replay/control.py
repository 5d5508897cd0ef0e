"""Running a recorded run's controller again on its measurements."""

from typing import Any

import numpy as np

from dhinf_ros._controller.compiled.regime import ActiveModel
from dhinf_ros._controller.local import LocalController, NetworkController
from dhinf_ros._controller.runtime.stepping import Stepper, step_together
from dhinf_ros._design.validation.on_log import contradicts
from dhinf_ros._logs.bags.gaps import Gap, in_gaps
from dhinf_ros._logs.bags.recording import Rows
from dhinf_ros._protocol.control.drive import WARMING_SAMPLES, unbroken_history
from dhinf_ros._replay.recorded_run import RecordedRun

_EXTRAS = ("#y", "#theta/", "#cut/", "#missing/", "#offset/", "#recall", "#leash", "#level", "#tracked/", "#place")
SAME = 1e-5
"""Relative differences below this come from the order of sums."""
_CAUGHT_UP = 1e-4 * SAME  # in a sample; a slow filter's error of this size sums to less than `SAME`
_MATCHED = 20  # samples in a row


def control_findings(run: RecordedRun, controller: NetworkController) -> dict[str, Any]:
    """Run Theta on the recorded measurements, test the noise assumption, and sum up the timing."""
    epochs = run.control_epochs()
    if not epochs or len(run.rows) < len(run.network.names):
        return {"steps": 0}
    errors, sizes, altered, steps = zip(*(_rerun(run, controller, epoch) for epoch in epochs), strict=True)
    all_rows = [rows for epoch in epochs for rows in run.spell(epoch).values()]
    latency = np.concatenate([rows.extra("#latency")[:, 0] for rows in all_rows])
    logs = [run.recording.log(run.network, "controlling", epoch) for epoch in epochs]
    closed = logs if run.settings.actuates else []  # in a playback, the outputs do not answer these inputs
    tests = {name: [contradicts(run.network, part, log) for log in closed] for name, part in controller.parts.items()}
    return {
        "steps": sum(log.values.shape[1] for log in logs),
        "steps_rerun": sum(steps),
        "input_error": float(np.max(errors) / max(np.max(sizes), 1e-300)),
        "inputs_altered": sum(altered),
        "saturated": int(sum(rows.extra("#saturated").sum() for rows in all_rows)),
        "missed": sum(_missed(rows, run.recording.gaps) for rows in all_rows),
        "latency_median": float(np.median(latency)),
        "latency_p99": float(np.quantile(latency, 0.99)),
        "noise_assumption_broken": [name for name, results in tests.items() if any(results)],
        "noise_assumption_untested": [
            name for name, results in tests.items() if all(result is None for result in results)
        ],
    }


def _missed(rows: Rows, gaps: list[Gap]) -> int:
    """The samples in which a node lacked a message, and those that it skipped."""
    skipped = np.diff(rows.sample) - 1
    return int(rows.extra("#missing/").any(axis=1).sum() + skipped[~in_gaps(rows.sample[:-1] + 1, gaps)].sum())


def _rerun(run: RecordedRun, controller: NetworkController, epoch: int) -> tuple[float, float, int, int]:
    """The largest error, the largest output, how often the applied input was not Theta's, and the samples run.

    It ends where a node used the message of a neighbour whose row is not in the bag, as when a run is cut off.
    Theta's state is not recorded, so after a gap it follows the recorded outputs until it gives them by itself.
    """
    parts, spell = controller.parts, run.spell(epoch)
    switched_on = not run.settings.starts_at_rest
    models = {name: ActiveModel(run.network, part) for name, part in parts.items()}
    steppers = {name: Stepper(model) for name, model in models.items()}
    neighbors = {name: np.array(part.structure.neighbors, dtype=object) for name, part in parts.items()}
    at = {name: {k: row for row, k in enumerate(rows.sample.tolist())} for name, rows in spell.items()}
    y, wanted, cut, missing, offsets, recalls, leashes, levels, tracked, places = (
        {name: rows.extra(key) for name, rows in spell.items()} for key in _EXTRAS
    )
    # A run of format 1 records no offset, as it was the operating point.
    planned = any(offset.shape[1] for offset in offsets.values())
    applied = {
        name: part.acting(spell[name].signals(part.structure.inputs))
        - (offsets[name] if planned else part.point[part.structure.n :])
        for name, part in parts.items()
    }
    for name in parts:
        if epoch == run.switch_epoch and (state := run.first_states[name]) is not None:
            steppers[name].state = np.array(state)
        elif switched_on and planned:
            _warm(steppers[name], parts[name], spell[name], run.rows[name])
    error = size = 0.0
    altered = steps = to_match = 0
    samples = np.array(sorted(set().union(*at.values())), dtype=np.int64)
    gaps = [gap for gap in run.recording.gaps if any(str(epoch) in own for own in gap.control_rows.values())]
    samples = samples[~in_gaps(samples, gaps)]
    resumed = np.searchsorted(samples, [gap.last for gap in gaps])
    after_gaps = set(samples[resumed[resumed < len(samples)]])
    for k in samples.tolist():
        rows = {name: index[k] for name, index in at.items() if k in index}
        lost = {name: set(neighbors[name][missing[name][row] != 0]) for name, row in rows.items()}
        if any(set(neighbors[name]) - lost[name] - rows.keys() for name in rows):
            break
        to_match = _MATCHED if k in after_gaps else to_match
        steps += not to_match
        present = {name: steppers[name] for name in rows}
        for name, row in rows.items():
            steppers[name].leash = leashes[name][row].min(initial=np.inf)
            if models[name].schedule:
                models[name].move_to(places[name][row].item())
            if recalls[name][row].any():
                steppers[name].recall()
        measured = {name: y[name][row] for name, row in rows.items()}
        outputs = step_together(present, measured, controller.claim.exchanges, lost)
        for name, row in rows.items():
            if np.isfinite(tracked[name][row]).any():
                steppers[name].track(tracked[name][row])
                outputs[name] = steppers[name].output()
            size = max(size, np.abs(wanted[name][row]).max(initial=0))
            sent = applied[name][row] if switched_on or planned else wanted[name][row] - cut[name][row]
            detuning = models[name].now.caution.at(int(levels[name][row].max(initial=0)))
            steppers[name].advance(sent, cut[name][row] if cut[name][row].any() else None, detuning.integral_share)
        errors = {name: wanted[name][row] - outputs[name] for name, row in rows.items()}
        largest = np.abs(np.concatenate(list(errors.values()))).max(initial=0)
        if to_match:
            to_match = to_match - 1 if largest <= _CAUGHT_UP * size else _MATCHED
            for name in rows:
                steppers[name].correct(errors[name])
        else:
            error = float(np.maximum(error, largest))  # Python's max would drop a NaN
            altered += sum(
                np.abs(outputs[name] - applied[name][row]).max(initial=0) > SAME * size for name, row in rows.items()
            )
    return error, size, int(altered), steps


def _warm(stepper: Stepper, part: LocalController, spell: Rows, everything: Rows) -> None:
    """Start the filters as the node did, from its rows before the spell."""
    if not len(spell.sample):
        return
    own, start = part.structure, int(spell.sample[0])
    y = own.measure(everything.signals(own.states))
    first = int(np.flatnonzero((everything.sample == start) & (everything.epoch == spell.epoch[0]))[-1])
    before = slice(max(first - WARMING_SAMPLES, 0), first)
    u = part.acting(everything.signals(own.inputs))
    past = unbroken_history(everything.sample[before], np.hstack([y, u])[before], start)
    # Where the first reading was missing, the node took the one before.
    y_offset = np.where(np.isfinite(y[first]), y[first], past[-1:, : len(own.C)].sum(axis=0)) - spell.extra("#y")[0]
    stepper.warm(past[:, : len(own.C)] - y_offset, past[:, len(own.C) :] - spell.extra("#offset/")[0])

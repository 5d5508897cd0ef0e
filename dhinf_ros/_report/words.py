"""Results in plain words, for the terminal and the report alike."""

import shlex
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

from dhinf_ros._controller.assessment import assessment_of
from dhinf_ros._controller.local import LocalController, NetworkController
from dhinf_ros._controller.outlook import LoadResponse
from dhinf_ros._controller.record import Attempt
from dhinf_ros._data.transitions import Log, transitions
from dhinf_ros._design.search.candidates import WITHOUT_INTEGRATORS
from dhinf_ros._errors import at_most, listing
from dhinf_ros._network.model import Network, Structure

REFUTED = (
    "The log contradicts the model, so no confidence level is claimed: gamma holds for the models near the fit, and "
    "the true network may not be among them."
)
_OF_APPROXIMATE = {
    "good": "This controller can be used: its model is not exact but predicts well, and the loop has room for error.",
    "fair": "Use this controller with care: its model fits the log only roughly, so watch its first run.",
    "poor": "Do not rely on this controller: its model may be too far off, so try it only where a swing does no harm.",
    "unknown": "Use this controller with care: its model does not quite fit the log, so watch its first run.",
}
_FATES = {
    "refuted": "the log refutes",
    "too few data": "there are too few data for",
    "infeasible": "no controller is proven for",
    "unstable": "the loop is not stable on a richer model with",
    "undecided": "the solver failed on",
    "passed over": "gamma is far above the gain with",
}
PREDICTION = "Predicted after a load, on the fitted model. An output has recovered when a tenth of the peak is left."
PREDICTED = ["output", "load", "under", "peak", "recovers in", "offset"]
_LAWS = ("this controller", "a tuned PI", "no control")
# The whole fitted loop is proven stable. One that does not settle is cut out of a larger one, or has a very slow mode.
_LACKS = ("not predicted", "none found", "does not settle")
_MOST_PREDICTIONS = 2 * len(_LAWS)  # rows
COLUMNS = ("structure", "order", "weights", "margin", "share of the set", "gamma", "gain", "outcome", "cause")

_STANDINGS = {
    "borne out": "The plant has borne out the model of {}, in a set-point move or under a probe.",
    "refuted": "The plant has refuted the model of {}.",
    "in doubt": "The model of {} was in doubt when the run ended.",
    "untested": "Nothing in the run has tested the model of {}.",
}


def grouped(texts: Iterable[tuple[str, str]], everyone: int) -> list[str]:
    """One line for each distinct text, with the subsystems it is about unless that is all of them."""
    owners: dict[str, list[str]] = defaultdict(list)
    for name, text in texts:
        owners[text].append(name)
    lines = [
        text if len(names) == everyone else f"{listing(names, 4)}: {text}" for text, names in owners.items() if text
    ]
    return at_most(12, lines, "and {} more like these")


def aligned(rows: Sequence[Sequence[str]]) -> list[list[str]]:
    """A table whose cells are padded to the widths of their columns."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [list(map(str.ljust, row, widths)) for row in rows]


def verdict(controller: NetworkController) -> str:
    norm = "H2 norm" if controller.claim.objective == "h2" else "gain"
    what = f"the {controller.claim.method} controller keeps the {norm} from noise to performance output"
    what += f" below gamma = {controller.claim.gamma:g}"
    if controller.verdict.premise_refuted:
        return f"Approximate: {what} for the fitted models only, so the statistical guarantee is not backed."
    if controller.verdict.guarantee == "statistical":
        return f"Certified with a statistical guarantee: {what} for every network in the log's confidence set."
    if not any(part.models.R.any() for part in controller.parts.values()):
        return f"Certified for the given model: {what}."
    return f"Certified: {what} for every network that fits the log and the stated noise bound."


def recommendation(controller: NetworkController, cautions: Sequence[str]) -> str:
    """Whether to use it, given all that there is to warn of."""
    grade = assessment_of(controller).grade
    if controller.verdict.premise_refuted:
        return _OF_APPROXIMATE[grade]
    if grade == "poor" and controller.verdict.guarantee == "statistical":
        return "Use this controller with care: the log does not refute its model, but read how far that may be off."
    if cautions:
        return "This controller can be used, once you have read the warnings."
    return "This controller is ready to use."


def next_step(controller: NetworkController, network_file: str = "NETWORK", path: str = "controller.json") -> str:
    """For a design from a log."""
    enable = "dhinf enable" + " --accept-approximate" * controller.verdict.premise_refuted
    up = f"dhinf up {shlex.quote(network_file)} --controller {shlex.quote(path)} --out runs/first"
    on_topics = f"with your `topics` in the network file, run `{up}` and then `{enable} {shlex.quote(network_file)}`"
    return f"Next: {on_topics}; or use `Controller.runner` in Python."


def gain_claim(gamma: float) -> str:
    return f"has a gain from inputs to measured outputs below gamma = {gamma:g}"


def analysis_verdict(guarantee: str, claim: str) -> str:
    scope = (
        "in the log's confidence set" if guarantee == "statistical" else "that fits the log and the stated noise bound"
    )
    return f"Certified ({guarantee}): every network {scope} is stable and {claim}."


def _of_each(controller: NetworkController, text_of: Callable[[LocalController], str]) -> list[str]:
    return grouped(((name, text_of(part)) for name, part in controller.parts.items()), len(controller.parts))


def conditions(controller: NetworkController) -> list[str]:
    """The further bounds, and what they all rest on."""
    claim = controller.claim
    lines = []
    if (lossy := claim.gamma_lossy) is not None:
        lines.append(f"Whatever controller messages are lost or late, the gain stays below gamma_lossy = {lossy:g}.")
    lines += [f"Assumed: {line}." for line in _of_each(controller, lambda part: part.premise.assumption)]
    lines += _of_each(controller, _two_levels)
    lines += _of_schedules(controller)
    if claim.gamma_margin is not None:
        lines.append(
            f"With an error of up to {100 * claim.margin:g}% in every actuator at once, the loop "
            f"stays stable and below gamma_margin = {claim.gamma_margin:g}."
        )
    return lines


def workings(controller: NetworkController) -> list[str]:
    """How the design came about, which a user seldom needs."""
    parts, claim = controller.parts, controller.claim
    lines = []
    if any(part.structure.memory for part in parts.values()):
        lines += [f"Memory: {line}." for line in _of_each(controller, lambda part: _memory(part.structure))]
    if claim.richer_gain is not None:
        lines.append(f"On a richer model of the same log the loop is stable, with a gain of {claim.richer_gain:g}.")
    if claim.has_room:
        lines.append("It stays stable there if commands whose delay is not stated act one sample earlier or later.")
    if claim.exchanges > 1:
        lines.append(f"Each sample takes {claim.exchanges} exchanges between neighbours.")
    lines += fall_back(controller.solve.attempts)
    if (bottleneck := controller.solve.bottleneck) and len(bottleneck) < len(parts):
        lines.append(f"Gamma is limited most by {listing(bottleneck)}.")
    return lines


def _of_schedules(controller: NetworkController) -> list[str]:
    texts = []
    for name, part in controller.parts.items():
        if (schedule := part.schedule) and (axis := schedule.axis):
            signal = axis.signal if axis.subsystem == name else "/".join(axis.source)
            text = f"the gains vary with {signal} from {axis.ends[0]:.4g} to {axis.ends[1]:.4g}"
            text += f", which may move by {schedule.signal_rate / controller.sample_time:.2g} a second"
            if thin := [f"{value:.3g}" for value, is_thin in zip(axis.knots, schedule.thin, strict=True) if is_thin]:
                text += f"; the log is thin near {listing(thin, 4)}"
            texts.append((name, text))
    if not texts:
        return []
    lines = [f"Schedule: {line}." for line in grouped(texts, len(controller.parts))]
    lines.append(
        "Gamma bounds the signals' increments at every point of the range, up to that rate. A faster move is not "
        "covered, and outside of the range the nearest gains hold."
    )
    if any(len(part.group) > 1 for part in controller.parts.values()):
        lines.append(
            "The members of a group are proven at like points of their ranges. The other combinations that the log "
            "visits are tested on the richer model, and not proven."
        )
    return lines


def _two_levels(part: LocalController) -> str:
    inputs = part.premise.screening.two_levels if part.premise.screening else []
    return f"The log has only two levels of {listing(inputs)}, so it cannot show a crooked actuator." if inputs else ""


def _memory(own: Structure) -> str:
    memory = own.memory
    found = {
        f"filters of order {memory.bank.order}": memory.bank.order,
        f"a dead time of {own.delay} sample(s)": memory.dead_time,
        "neighbours' inputs that act within a sample": memory.coupled,
    }
    return ", ".join(words for words, there in found.items() if there) or "none"


def set_points(network: Network, controller: NetworkController) -> list[str]:
    """The values that the controller will hold at first."""
    values = []
    for name, part in controller.parts.items():
        own = network.subsystems[name]
        if own.vehicle:
            point = own.sensed.keys.set_point
        else:
            resting = dict(zip(part.structure.states, part.point.tolist(), strict=False))
            point = {state: own.keys.set_point.get(state, resting[state]) for state in part.structure.measured_states}
        values += [f"{name}/{state} = {value:.5g}" for state, value in point.items()]
        if own.vehicle and not point:
            values.append(f"{name} where it starts")
    return [f"Set point: {listing(values, 6)}."]


def safe_inputs(network: Network) -> list[str]:
    """What each subsystem sends on a stop."""
    lines = []
    for name, own in network.sensed.subsystems.items():
        values = []
        for signal, value in zip(own.keys.inputs, own.safe_input.tolist(), strict=True):
            if signal in own.held_inputs:
                values.append(f"{signal} = hold (at {own.held_inputs[signal] or 'its last command'})")
            else:
                values.append(f"{signal} = {value:g}" + " (its operating point)" * (signal not in own.keys.safe_input))
        lines += [f"{name}: safe input {', '.join(values)}"] * bool(values)
    return lines


def predictions(controller: NetworkController) -> list[list[str]]:
    """Rows under `PREDICTED`: for each controlled output, one for each way to control it."""
    rows = []
    for name, part in controller.parts.items():
        for one in part.outlook.predictions if part.outlook else ():
            case = [f"{name}/{one.output}", f"{one.size:g} in {one.load}"]
            for law, answer, lack in zip(_LAWS, (one.loop, one.pi, one.no_control), _LACKS, strict=True):
                rows.append([*case, law, *_answer(answer, lack)])
                case = ["", ""]
    return rows


def _answer(answer: LoadResponse | None, lack: str) -> list[str]:
    if answer is None:
        return [lack, "", ""]
    recovery = "never" if answer.recovery is None else f"{answer.recovery:g} s"
    return [f"{answer.peak:.3g}", recovery, f"{answer.offset:.2g}"]


def prediction_lines(controller: NetworkController) -> list[str]:
    """The first of the `predictions`, as a table."""
    if not (rows := predictions(controller)):
        return []
    table = ["  " + "   ".join(row).rstrip() for row in aligned([PREDICTED, *rows[:_MOST_PREDICTIONS]])]
    left = (len(rows) - _MOST_PREDICTIONS) // len(_LAWS)
    return [PREDICTION, *table] + [f"  and {left} more output(s), which the report lists"] * (left > 0)


def tuning_lines(controller: NetworkController) -> list[str]:
    """What `tuning: auto` chose, as lines of a network file."""
    tuned = {name: part.tuned for name, part in controller.parts.items() if part.tuned}
    if not tuned:
        return []
    import yaml

    keys = {"margin": controller.claim.margin, "subsystems": tuned}
    text = yaml.safe_dump(keys, sort_keys=False, default_flow_style=None, allow_unicode=True, width=200)
    return ["# Chosen by `tuning: auto`. These keys can be pasted into the network file.", *text.splitlines()]


def cautions(controller: NetworkController) -> list[str]:
    parts = controller.parts
    lines = grouped(((name, line) for name, part in parts.items() for line in part.warnings), len(parts))
    if controller.verdict.premise_refuted:
        lines.append(f"{REFUTED} It runs with `accept: approximate`, or on `dhinf enable --accept-approximate`.")
    return lines


def data_use(network: Network, log: Log) -> list[str]:
    if log.complete and len({own.input_delay for own in network.structures.values()}) == 1:
        return [transitions(network, log, network.names[0]).summary()]
    return grouped(((name, transitions(network, log, name).summary()) for name in network.names), len(network.names))


def measured(summary: Mapping[str, Any]) -> Iterator[str]:
    """What a run or its replay saw, from whichever of the keys are there."""
    if (gain := summary.get("measured_gain")) is not None:
        yield (
            f"Measured: over {summary['measured_steps']} control samples from rest, the gain was {gain:.4g}. "
            "That is for random noise; gamma bounds the worst case."
        )
        if summary.get("unlogged_states"):
            yield (
                "The two are not on the same noise: this gain is from the plant's process and sensor noise, and gamma "
                "is from the model's one-step error."
            )
    if summary.get("latency_median") is not None:
        yield (
            f"Timing: from state to command took {1000 * summary['latency_median']:.2f} ms (median) and "
            f"{1000 * summary['latency_p99']:.2f} ms (99th percentile); {summary['missed']} node samples missed "
            "a message or a deadline."
        )
    if summary.get("missed") and summary.get("gamma_lossy") is None:
        yield "Missed messages are outside this certificate; `link_loss: any` certifies a bound that covers them."
    if saturated := summary.get("saturated"):
        yield f"An input limit was reached in {saturated} node samples. Saturation is outside the certificate."
    if glitches := summary.get("glitches"):
        yield f"A prediction stood in for a wild or missing reading in {glitches} node samples."
    if cautious := summary.get("cautious"):
        yield f"The loop was cautious, or probed its plant, in {cautious} node samples, which gamma does not cover."
    for standing, said in _STANDINGS.items():
        if names := [name for name, own in summary.get("model", {}).items() if own == standing]:
            yield said.format(listing(names))
    if dropped := summary.get("dropped"):
        spans = listing((f"from {span['start']} to {span['end']}" for span in dropped), 4)
        samples = sum(span["samples"] for span in dropped)
        yield f"To stay within `bag_limit`, the bag has dropped {samples} samples: {spans}."
    if void := summary.get("void"):
        yield f"The certificate is void: the monitor of {listing(void)} found the plant changed."


def change_in_words(controller: NetworkController) -> list[str]:
    """Nothing for a controller that had no predecessor."""
    if reason := controller.solve.full_design_because:
        return [f"Kept no Theta, and designed the whole network from the log, because {reason}."]
    if experiments := controller.solve.experiments:
        data = f"pooled with those of {experiments - 1} earlier one(s)" if experiments > 1 else "and no earlier data"
        return [f"Designed again from the data of an experiment under control, {data}."]
    if (change := controller.solve.change) is None:
        return []
    relearned, solved = change.relearned, change.solved
    kept = controller.kept
    names = f": {listing(kept, 30)}" if kept else ""
    lines = [f"Kept the Theta of {len(kept)} of {len(controller.parts)} subsystems{names}."]
    if solved:
        data = f"with new data of {listing(relearned)}" if relearned else "with no new data"
        lines.append(f"Solved again for {listing(solved)}, {data}.")
    lines.append(f"Before the change gamma was {change.gamma_before}.")
    if afresh := change.gamma_afresh:
        lines.append(f"What was kept holds gamma up: a full design, without --from, gives about {afresh:.3g}.")
    if len(relearned) < len(controller.parts):
        lines.append("Assumed: every subsystem with no new data is still as it was in its earlier log.")
        if controller.claim.richer_gain is not None and solved:
            lines.append("In the test on a richer model, those were taken at the centre of their sets.")
    return lines


def fall_back(attempts: Sequence[Attempt]) -> list[str]:
    """One line if the chosen design is not the search's first choice, and else none."""
    chosen = next((attempt for attempt in attempts if attempt.outcome == "chosen"), None)
    if chosen is None:
        return []
    # Of a change that ended in a full design, only that design counts.
    alike = [one for one in attempts if one.circle is None and one.keeps == chosen.keeps]
    first, widest = alike[0], max(alike, key=lambda one: one.margin)
    if first is chosen:
        return []
    taken = [chosen.structure] if chosen.structure != first.structure else []
    lacks_integrators = chosen.weights.endswith(WITHOUT_INTEGRATORS)
    if chosen.weights != first.weights:
        taken.append("weights with no integrators" if lacks_integrators else "the gains of least gamma")
    if chosen.share < 1 or (first.outcome == "refuted" and not taken):
        taken.append("an approximate result")
    integrators = " with integrators" if lacks_integrators else " with shaped gains"
    integrators *= chosen.weights != first.weights
    reasons = [f"{_FATES[first.outcome]} {first.structure}{integrators}"] if taken else []
    if widest.margin > chosen.margin:
        taken.append(f"a margin of {chosen.margin:g}" if chosen.margin else "no margin")
        fate = "the gain rises too much with" if widest.outcome == "passed over" else _FATES[widest.outcome]
        reasons.append(f"{fate} a margin of {widest.margin:g}")
    return [f"Fell back on: {', '.join(taken)}. Why: {'; '.join(reasons)}."] if taken else []


def cells_of(attempt: Attempt) -> list[str]:
    """An attempt's row under `COLUMNS`."""
    circle = "" if attempt.circle is None else f", in a circle of {attempt.circle}"
    numbers = [attempt.margin, attempt.share, attempt.gamma, attempt.gain]
    figures = ["" if number is None else f"{number:.4g}" for number in numbers]
    return [attempt.structure + circle, str(attempt.order), attempt.weights, *figures, attempt.outcome, attempt.cause]


def progress_of_experiment(collected: int, wanted: int, sample_time: float) -> str:
    """For one that has reviews."""
    seconds = (wanted - collected) * sample_time
    left = f"{seconds / 60:.0f} min" if seconds > 120 else f"{seconds:.0f} s"
    return f"{collected} of about {wanted} samples; {left} to go"

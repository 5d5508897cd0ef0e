"""What feeding each measured disturbance forward is predicted to gain."""

from collections import defaultdict

import numpy as np

from dhinf_ros._controller.compiled.feeds import effects_of
from dhinf_ros._controller.local import LocalController, NetworkController
from dhinf_ros._controller.loops.behaviour import FittedLoop
from dhinf_ros._errors import listing
from dhinf_ros._identification.effects import Effect
from dhinf_ros._network.model import Network, Signal
from dhinf_ros._report.words import aligned

CAPTION = "Predicted after a step in a measured signal, on the fitted model."
HEADINGS = ["step", "output", "peak with feedforward", "without", "summed error with it", "without"]
_MOST = 10  # signals; each takes two runs of the loop


def answers(network: Network, controller: NetworkController) -> list[list[str]]:
    """A row under `HEADINGS` for the first signals that are fed forward, each with the output that it moves most."""
    rows = []
    fed = [(one, effects) for one, effects in _helpful(controller).items() if one in _listed(network)]
    for (source, signal), effects in fed[:_MOST]:
        loop = FittedLoop(network, controller, [source])
        effects = {name: one for name, one in effects.items() if name in loop.parts}
        outputs = [
            (name, part.structure.states.index(output))
            for name, part in loop.parts.items()
            for output in network.subsystems[name].controlled
        ]
        if not (effects and outputs):
            continue
        size = float(f"{next(iter(effects.values())).spread:.2g}")
        runs = [loop.disturbed(loop.model(), effects, size, is_fed).x for is_fed in (True, False)]
        moved = [np.abs(runs[1][name][:, place]).max() / _span(loop.parts[name], place) for name, place in outputs]
        name, place = outputs[int(np.argmax(moved))]
        errors = [np.abs(run[name][:, place]) for run in runs]
        cells = [f"{error.max():.2g}" for error in errors]
        cells += [f"{error.sum() * network.sample_time:.3g}" for error in errors]
        rows.append([f"{size:g} in {source}/{signal}", f"{name}/{loop.parts[name].structure.states[place]}", *cells])
    return rows


def advice(network: Network, controller: NetworkController) -> list[str]:
    """Which signals under `feedforward` are not used, and which others would help."""
    helpful, listed = _helpful(controller), _listed(network)
    lines = []
    if unused := ["/".join(one) for one in listed if one not in helpful]:
        lines.append(f"Not fed forward: {listing(unused)}, as the log shows no effect that predicts unseen data.")
    is_tested = any(part.effects for part in controller.parts.values())
    if is_tested and (unlisted := ["/".join(one) for one in helpful if one not in listed]):
        lines.append(f"The effect of {listing(unlisted)} predicts unseen data, so `feedforward` would help.")
    return lines


def feedforward_lines(network: Network, controller: NetworkController) -> list[str]:
    """The `answers` as a table."""
    rows = answers(network, controller)
    return [CAPTION, *("  " + "   ".join(row).rstrip() for row in aligned([HEADINGS, *rows]))] if rows else []


def _span(part: LocalController, place: int) -> float:
    """Of a state in the log, by which states of different units are compared."""
    extent = part.noise_test.extent if part.noise_test else None
    return 1.0 if extent is None else float(np.ptp(extent[place])) or 1.0


def _listed(network: Network) -> list[Signal]:
    return [(name, signal) for name, own in network.subsystems.items() for signal in own.keys.feedforward]


def _helpful(controller: NetworkController) -> dict[Signal, dict[str, Effect]]:
    """Each signal's effects that can be trusted, by the subsystem on which they act."""
    found: dict[Signal, dict[str, Effect]] = defaultdict(dict)
    for name, part in controller.parts.items():
        for effect in (one for one in effects_of(part) if one.share):
            found[effect.subsystem, effect.signal][name] = effect
    return found

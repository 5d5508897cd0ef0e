"""How a controller behaves on the fitted model: its margins, and its answers to set points and to loads."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from dhinf_ros._arrays import Array, balancing, spans
from dhinf_ros._controller.local import NetworkController
from dhinf_ros._controller.loops.closed_loop import WholeModel, loaded_loop, model_of_parts, on_logged_states, responses
from dhinf_ros._controller.runtime.reference.sources import Held
from dhinf_ros._controller.runtime.sensing.sample import Reading
from dhinf_ros._controller.runtime.together import NetworkRegulator
from dhinf_ros._distributed.graph import nearest
from dhinf_ros._identification.effects import Effect
from dhinf_ros._network.model import Network

POOR_SENSITIVITY = 2.5
POOR_DISK_MARGIN = 0.4

_MOST_STATES, _PATCH_STATES, _FEWEST = 160, 24, 3
_LONGEST = 1500  # samples
_SETTLED = 0.01  # of the peak
_BEFORE = 3  # samples, in which the nodes learn where a signal has been


@dataclass(frozen=True)
class Margins:
    """With S the sensitivity at the inputs, for all of them at once.

    `peak` is the largest gain of S, and `curve` its gain at each of the `angles`. `disk` is 1 / max |S - 1/2|: every
    input may be multiplied by any (2 + delta) / (2 - delta) with |delta| below it.
    """

    peak: float
    disk: float
    angles: Array
    curve: Array

    @property
    def gain(self) -> float:
        return (2 + self.disk) / (2 - self.disk) if self.disk < 2 else np.inf

    @property
    def phase(self) -> float:
        """In degrees."""
        return float(np.degrees(2 * np.arctan(self.disk / 2)))

    @property
    def poor(self) -> bool:
        return self.peak > POOR_SENSITIVITY or self.disk < POOR_DISK_MARGIN


@dataclass(frozen=True)
class StepResponse:
    """`x` and `u` are deviations from the operating point, with a row for each sample, by subsystem."""

    x: dict[str, Array]
    u: dict[str, Array]


class FittedLoop:
    """The loop on the fitted model: all of a small network, and else the part around `starts`, the rest held still.

    `xs` and `us` locate each subsystem's logged states and inputs in its `model`.
    """

    def __init__(self, network: Network, controller: NetworkController, starts: list[str]) -> None:
        self._network = network
        self._controller = controller
        parts = controller.parts
        names = list(parts)
        if sum(part.order + part.structure.n for part in parts.values()) > _MOST_STATES:
            names = nearest(network.graph, starts[:1] or names[:1], _PATCH_STATES)
            sizes = np.cumsum([parts[name].order + parts[name].structure.n for name in names])
            names = names[: max(_FEWEST, int(np.sum(sizes <= _PATCH_STATES)))]
        self.parts = {name: parts[name] for name in names}
        self.whole = len(names) == len(parts)
        self.xs = dict(zip(names, spans(parts[name].structure.n for name in names), strict=True))
        self.us = dict(zip(names, spans(parts[name].structure.m for name in names), strict=True))

    def model(self, rng: np.random.Generator | None = None) -> WholeModel:
        """The best fit, or with `rng` a random member of the sets."""
        return model_of_parts(self.parts, rng)

    def margins(self, model: WholeModel) -> Margins | None:
        """None if there is no input. The inputs' units are those that balance the loop."""
        inputs = model.B.shape[1]
        if not inputs:
            return None
        loop, order = loaded_loop(model, on_logged_states(self.parts))
        angles = np.concatenate([np.geomspace(1e-3, 0.3, 40, endpoint=False), np.linspace(0.3, np.pi, 50)])
        S = responses(loop[:, : order + inputs], order, angles)
        couplings = np.abs(S).max(axis=0) * (1 - np.eye(inputs))
        scales = balancing(couplings[:, None] ** 2, np.ones(inputs))
        S = S * scales[:, None] / scales
        curve = np.linalg.norm(S, 2, axis=(1, 2))
        disk = 1 / np.linalg.norm(S - np.eye(inputs) / 2, 2, axis=(1, 2)).max()
        return Margins(float(curve.max()), float(disk), angles, curve)

    def step(
        self, model: WholeModel, name: str, state: int | None, size: float, samples: int | None = None
    ) -> StepResponse:
        """The nodes' answer to a set point of a `state`, or if that is None to a load on the first input.

        With no number of `samples` it runs until it has settled.
        """
        nodes = self._nodes()
        pushes = np.zeros(model.B.shape[1])
        if state is None:
            pushes[self.us[name].start] = size
        else:
            point = nodes.models[name].now.point.x
            nodes.regulators[name].planner.follow(Held(point + size * np.eye(len(point))[state]))
        return self._run(model, nodes, [name], samples, (model.B @ pushes)[None])

    def disturbed(self, model: WholeModel, effects: Mapping[str, Effect], size: float, is_fed: bool) -> StepResponse:
        """The nodes' answer to a step of this `size` in one measured signal, with its `effects` by subsystem."""
        first = next(iter(effects.values()))
        loads = np.zeros((_BEFORE + max(len(one.steps) for one in effects.values()), len(model.C)))
        for name, effect in effects.items():
            ends = (_BEFORE, len(loads) - _BEFORE - len(effect.steps))
            loads[:, self.xs[name]] = size * np.pad(effect.steps, [ends, (0, 0)], "edge")
        loads[:_BEFORE] = 0
        place = self._network.subsystems[first.subsystem].keys.exogenous.index(first.signal)

        def measure(k: int, exogenous: Mapping[str, Array]) -> None:
            exogenous[first.subsystem][place] = first.mean + size * (k >= _BEFORE)

        return self._run(model, self._nodes(), list(effects), None, loads @ model.Bw.T, measure if is_fed else None)

    def _nodes(self) -> NetworkRegulator:
        return NetworkRegulator(self._network, self._controller, self.parts, fade=0, is_linear=True)

    def _run(
        self,
        model: WholeModel,
        nodes: NetworkRegulator,
        watched: list[str],
        samples: int | None,
        loads: Array,
        measure: Callable[[int, Mapping[str, Array]], None] | None = None,
    ) -> StepResponse:
        """For so many `samples`, or until the `watched` subsystems have settled.

        Args:
            loads: On the model's state, as (samples, states). The last holds.
            measure: Fills in the exogenous signals that are known in a sample, by subsystem.
        """
        owns, xs = [part.structure for part in self.parts.values()], self.xs
        points = {name: one.now.point for name, one in nodes.models.items()}
        exogenous = {name: np.full(len(self._network.subsystems[name].keys.exogenous), np.nan) for name in self.parts}
        unknown = {own.name: Reading(np.full(own.n, np.nan), np.empty(0), exogenous[own.name]) for own in owns}
        places = np.r_[tuple(xs[name] for name in watched)]
        s, rows = np.zeros(len(model.A)), []
        peak = 0.0
        for k in range(samples or _LONGEST):
            x = model.C @ s
            if measure:
                measure(k, exogenous)
            # The model's constant term is left out here, so the states are kept from the monitor and the bands.
            outputs = {own.name: own.C @ (points[own.name].x + x[xs[own.name]]) for own in owns}
            commands = nodes.commands({name: unknown[name]._replace(y=y) for name, y in outputs.items()})
            u = np.concatenate([part.acting(commands[name]) - points[name].u for name, part in self.parts.items()])
            rows.append(np.concatenate([x, u]))
            s = model.A @ s + model.B @ u + loads[min(k, len(loads) - 1)]
            peak = max(peak, np.abs(x[places]).max())
            if not np.abs(s).max() < 1e30:
                break
            is_due = not samples and k >= 20 and k % 10 == 0
            if is_due and np.ptp(np.array(rows[k // 2 :])[:, places], axis=0).max() < _SETTLED * peak:
                break
        x, u = np.hsplit(np.array(rows), [len(model.C)])
        return StepResponse(
            {name: x[:, span] for name, span in xs.items()}, {name: u[:, span] for name, span in self.us.items()}
        )

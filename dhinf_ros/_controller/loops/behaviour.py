"""How a controller behaves on the fitted model: its margins, and its answers to a set point and to a load."""

from dataclasses import dataclass

import numpy as np

from dhinf_ros._arrays import Array, balancing, spans
from dhinf_ros._controller.local import NetworkController
from dhinf_ros._controller.loops.closed_loop import WholeModel, loaded_loop, model_of_parts, on_logged_states, responses
from dhinf_ros._controller.runtime.reference.guide import Guide
from dhinf_ros._controller.runtime.reference.sources import Held
from dhinf_ros._controller.runtime.sensing.sample import Reading
from dhinf_ros._controller.runtime.together import NetworkRegulator
from dhinf_ros._distributed.graph import nearest
from dhinf_ros._network.model import Network

POOR_SENSITIVITY = 2.5
POOR_DISK_MARGIN = 0.4

_MOST_STATES, _PATCH_STATES, _FEWEST = 160, 24, 3
_LONGEST = 1500  # samples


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
    """The loop on the fitted model: all of a small network, and else the part around `starts`, the rest held still."""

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
        owns = [part.structure for part in self.parts.values()]
        xs = dict(zip(self.parts, spans(own.n for own in owns), strict=True))
        us = dict(zip(self.parts, spans(own.m for own in owns), strict=True))
        points = {own.name: np.split(self.parts[own.name].point, [own.n]) for own in owns}
        nodes = NetworkRegulator(self._network, self._controller, self.parts, fade=0)
        for own in owns:  # so that a vehicle's loops are seen without its steering
            regulator = nodes.regulators[own.name]
            regulator.guide = Guide(regulator.model, regulator.planner)
        load, s, rows = np.zeros(model.B.shape[1]), np.zeros(len(model.A)), []
        if state is None:
            load[us[name].start] = size
        else:
            nodes.regulators[name].planner.follow(Held(points[name][0] + size * np.eye(len(points[name][0]))[state]))
        exogenous = {name: len(self._network.subsystems[name].keys.exogenous) for name in self.parts}
        unknown = {
            own.name: Reading(np.full(own.n, np.nan), np.empty(0), np.full(exogenous[own.name], np.nan)) for own in owns
        }
        peak = 0.0
        for k in range(samples or _LONGEST):
            x = model.C @ s
            # The model's constant term is left out here, so the states are kept from the monitor and the bands.
            outputs = {own.name: own.C @ (points[own.name][0] + x[xs[own.name]]) for own in owns}
            commands = nodes.commands({name: unknown[name]._replace(y=y) for name, y in outputs.items()})
            u = np.concatenate([self.parts[own.name].acting(commands[own.name]) - points[own.name][1] for own in owns])
            rows.append(np.concatenate([x, u]))
            s = model.A @ s + model.B @ (u + load)
            peak = max(peak, np.abs(x[xs[name]]).max())
            if not np.abs(s).max() < 1e30:
                break
            if (
                not samples
                and k >= 20
                and k % 10 == 0
                and np.ptp(np.array(rows[k // 2 :])[:, xs[name]], axis=0).max() < 0.01 * peak
            ):
                break
        x, u = np.hsplit(np.array(rows), [len(model.C)])
        return StepResponse(
            {name: x[:, span] for name, span in xs.items()}, {name: u[:, span] for name, span in us.items()}
        )

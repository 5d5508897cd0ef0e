"""A whole network's certified controller."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._controller.certificate import check_local
from dhinf_ros._controller.local import Claim, LocalController
from dhinf_ros._controller.loop import count_exchanges
from dhinf_ros._errors import BadInput, NoCertificate, listing
from dhinf_ros._network.model import Network, Structure
from dhinf_ros._network.validation import unknown
from dhinf_ros._solver.site import Site, finish
from dhinf_ros._uncertainty.sets import ConsistencySet

if TYPE_CHECKING:
    from control import StateSpace

    from dhinf_ros._simulation.plant import PlantLike


@dataclass(frozen=True, eq=False, repr=False)
class Controller:
    """A distributed controller with its certificate. Get one from `synthesize` or `load_controller`.

    Every signal is a deviation from the operating point, in the user's units. The feedback is
    positive: u = K y, with any minus sign inside K.
    """

    _claim: Claim
    _parts: dict[str, LocalController]
    _solve: dict[str, Any] = field(default_factory=dict)

    def __repr__(self) -> str:
        return f"<Controller: {self.method}, {len(self._parts)} subsystems, gamma {self.gamma:g} ({self.guarantee})>"

    @property
    def gamma(self) -> float:
        """The proven bound on the gain from (w, v) to z, when no message is lost."""
        return self._claim.gamma

    @property
    def gamma_lossy(self) -> float | None:
        """The bound for any pattern of lost messages, if the network has `link_loss: any`."""
        return self._claim.gamma_lossy

    @property
    def method(self) -> str:
        return self._claim.method

    @property
    def guarantee(self) -> str:
        """`statistical` if any subsystem's noise was estimated, else `deterministic`."""
        return "statistical" if any(part.premise.statistical for part in self._parts.values()) else "deterministic"

    @property
    def premise_refuted(self) -> bool:
        """Whether the log speaks against the noise assumption. Then gamma has no confidence level."""
        return any(part.premise.refuted for part in self._parts.values())

    @property
    def warnings(self) -> list[str]:
        return [f"{name}: {part.premise.warning}" for name, part in self._parts.items() if part.premise.warning]

    @property
    def sample_time(self) -> float:
        return next(iter(self._parts.values())).structure.sample_time

    @property
    def subsystems(self) -> list[str]:
        return list(self._parts)

    def theta(self, name: str) -> "StateSpace":
        """The subsystem's Theta_i, with inputs (s, y) and outputs (o, u)."""
        part = self._part(name)
        return _state_space(part.theta, part.order, self.sample_time)

    def state_space(self) -> "StateSpace":
        """The whole controller, from all y to all u in the order of the subsystems."""
        return _state_space(*interconnected(self._parts), self.sample_time)

    def closed_loop(self, plant: "PlantLike") -> "StateSpace":
        """The loop from (w, v) to z. `plant` is a plant file, its content, or a `StateSpace` from all u to all x."""
        from dhinf_ros._simulation.closed_loop import closed_loop

        return _state_space(*closed_loop(self._parts, plant), self.sample_time)

    def consistency_set(self, name: str) -> ConsistencySet:
        """The models of this subsystem for which gamma is proven."""
        return self._part(name).models

    def verify(self) -> None:
        """Repeat the certificate check, with no solver. Raises `NoCertificate` if it fails."""
        verify(self)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Verify, then write the controller file. A failure leaves an existing file whole."""
        from dhinf_ros._controller.file import write_controller

        verify(self)
        write_controller(self, Path(path))

    def _part(self, name: str) -> LocalController:
        if name not in self._parts:
            raise BadInput(unknown("subsystem", name, self._parts))
        return self._parts[name]

    @cached_property
    def _structures(self) -> dict[str, Structure]:
        return {name: part.structure for name, part in self._parts.items()}


def verify(controller: Controller, models: Mapping[str, ConsistencySet] | None = None) -> float:
    """Check the whole certificate, for the stored sets or for `models`. Return the least clearance."""
    parts, claim = controller._parts, controller._claim
    for name, part in parts.items():
        for other, sent in zip(part.structure.neighbors, part.sends, strict=True):
            theirs = parts.get(other)
            if theirs is None or dict(zip(theirs.structure.neighbors, theirs.receives, strict=True)).get(name) != sent:
                raise NoCertificate(f"{other} does not receive what {name} sends")
            for bound, proof in part.proofs.items():
                if bound not in theirs.proofs or not np.array_equal(
                    proof.scales[other], theirs.proofs[bound].scales[name]
                ):
                    raise NoCertificate(f"{name} and {other} hold different scales for their edge")
    least = min(
        check_local(replace(part, models=models[name]) if models else part, claim, controller._structures)
        for name, part in parts.items()
    )
    needed: int | None = 1
    if claim.method == "elimination":
        needed = finish(count_exchanges(Site({name: part.structure.neighbors for name, part in parts.items()}), parts))
    # Another processor may round across the threshold, so one exchange fewer is the same answer.
    if needed is None or abs(claim.exchanges - needed) > (claim.method == "elimination"):
        raise NoCertificate(f"the file gives {claim.exchanges} exchanges a sample, but its Theta need {needed}")
    return least


def check_belongs(controller: Controller, network: Network) -> None:
    """Refuse a controller that was designed for other signals, weights, edges or sample time."""
    if set(controller.subsystems) != set(network.names):
        raise NoCertificate(
            f"the controller is for the subsystems {listing(controller.subsystems)}, the network has "
            f"{listing(network.names)}"
        )
    for name, subsystem in network.subsystems.items():
        part = controller._parts[name]
        for key, words in _STRUCTURE_WORDS.items():
            if not np.array_equal(getattr(part.structure, key), getattr(subsystem.structure, key)):
                raise NoCertificate(f"the controller does not belong to this network: {name} differs in its {words}")
        point = dict(zip(part.structure.states + part.structure.inputs, part.point, strict=True))
        for signal, value in subsystem.keys.operating_point.items():
            if point[signal] != value:
                raise NoCertificate(
                    f"the controller does not belong to this network: it was designed around {name}/{signal} = "
                    f"{point[signal]:g}, not {value:g}"
                )
    if network.keys.link_loss == "any" and controller.gamma_lossy is None:
        raise NoCertificate("the network asks for link_loss: any, but the controller has no gamma_lossy")


_STRUCTURE_WORDS = {
    "sample_time": "sample time",
    "states": "states",
    "inputs": "inputs",
    "neighbors": "neighbours or their order",
    "C": "measured outputs",
    "D": "feedthrough",
    "Cz": "weights",
    "sensor_weight": "sensor weight",
    "integrators": "integral action",
    "input_delay": "input delay",
}


def interconnected(parts: Mapping[str, LocalController]) -> tuple[Array, int]:
    """The matrix from (all xi, all y) to (all xi+, all u), with the messages eliminated, and the size of xi."""

    def allot(sizes: Mapping[Any, int], start: int) -> dict[Any, Array]:
        ends = start + np.cumsum([0, *sizes.values()])
        return {key: np.arange(ends[index], ends[index + 1]) for index, key in enumerate(sizes)}

    sent = {
        (name, other): size
        for name, part in parts.items()
        for other, size in zip(part.structure.neighbors, part.sends, strict=True)
    }
    loop, order = sum(sent.values()), sum(part.order for part in parts.values())
    messages, xi = allot(sent, 0), allot({name: part.order for name, part in parts.items()}, loop)
    u = allot({name: part.structure.m for name, part in parts.items()}, loop + order)
    y = allot({name: len(part.structure.C) for name, part in parts.items()}, loop + order)
    whole = np.zeros((loop + order + sum(map(len, u.values())), loop + order + sum(map(len, y.values()))))
    for name, part in parts.items():
        rows = np.concatenate([xi[name], *(messages[name, other] for other in part.structure.neighbors), u[name]])
        columns = np.concatenate([xi[name], *(messages[other, name] for other in part.structure.neighbors), y[name]])
        whole[np.ix_(rows, columns)] = part.theta
    settled = np.linalg.solve(np.eye(loop) - whole[:loop, :loop], whole[:loop, loop:])
    return whole[loop:, loop:] + whole[loop:, :loop] @ settled, order


def _state_space(matrix: Array, order: int, sample_time: float) -> "StateSpace":
    import control

    return control.ss(
        matrix[:order, :order], matrix[:order, order:], matrix[order:, :order], matrix[order:, order:], sample_time
    )

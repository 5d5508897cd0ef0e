"""A whole network's certified controller, as the public API gives it."""

import json
import os
from collections.abc import Collection
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dhinf_ros._arrays import Array
from dhinf_ros._controller.file.reading import read_document
from dhinf_ros._controller.file.writing import file_document, file_text, verdict_document
from dhinf_ros._controller.local import Claim, LocalController
from dhinf_ros._controller.loops.closed_loop import around, interconnected
from dhinf_ros._controller.loops.whole_model import true_model
from dhinf_ros._controller.proof import checks
from dhinf_ros._controller.runtime.runner import Runner
from dhinf_ros._errors import BadInput, NoCertificate
from dhinf_ros._files import read_text, write_text
from dhinf_ros._identification.sets.consistency import ConsistencySet
from dhinf_ros._network.loading import NetworkLike, load_network
from dhinf_ros._network.model import Network, Structure
from dhinf_ros._network.plant import PlantLike, load_plant
from dhinf_ros._network.validation import unknown

if TYPE_CHECKING:
    from control import StateSpace

MAX_FILE_BYTES = 1 << 30


@dataclass(frozen=True, eq=False, repr=False)
class Controller:
    """A distributed controller with its certificate. Get one from `synthesize` or `load_controller`.

    Subsystem i runs the linear map Theta_i from (xi, s, y) to (xi+, o, u). Here xi is its state, y its measured
    outputs and u its inputs; it receives the messages s from its neighbours, and sends them the messages o.
    Every signal is a deviation from the operating point, in the user's units. The feedback is positive: u = K y,
    with any minus sign inside K.

    Example:
        >>> controller = dh.synthesize(network, log)
        >>> controller.subsystems, controller.guarantee
        (['a', 'b'], 'deterministic')
    """

    _claim: Claim
    _parts: dict[str, LocalController]
    _solve: dict[str, Any] = field(default_factory=dict)

    def __repr__(self) -> str:
        return f"<Controller: {self.method}, {len(self._parts)} subsystems, gamma {self.gamma:g} ({self.guarantee})>"

    @property
    def gamma(self) -> float:
        """The proven bound on the norm of the loop from (w, v) to z, when no message is lost."""
        return self._claim.gamma

    @property
    def gamma_lossy(self) -> float | None:
        """The bound for any pattern of lost messages, if the network has `link_loss: any`."""
        return self._claim.gamma_lossy

    @property
    def gamma_margin(self) -> float | None:
        """The bound under a relative error of the network's `margin` in every actuator, if it has one."""
        return self._claim.gamma_margin

    @property
    def richer_gain(self) -> float | None:
        """Under the `estimate` noise model, the gain that was found on a richer model of the log. It is no bound."""
        return self._claim.richer_gain

    @property
    def method(self) -> str:
        """`static`, `dynamic` or `elimination`."""
        return self._claim.method

    @property
    def guarantee(self) -> str:
        """`statistical` if any subsystem's noise was estimated, else `deterministic`."""
        return str(verdict_document(self._parts)["guarantee"])

    @property
    def premise_refuted(self) -> bool:
        """Whether the result is approximate: the log speaks against the model, so gamma has no confidence level."""
        return bool(verdict_document(self._parts)["premise_refuted"])

    @property
    def warnings(self) -> list[str]:
        """What each subsystem's log says against its model, as lines that start with its name."""
        return [f"{name}: {part.premise.warning}" for name, part in self._parts.items() if part.premise.warning]

    @property
    def sample_time(self) -> float:
        """In seconds."""
        return next(iter(self._parts.values())).structure.sample_time

    @property
    def subsystems(self) -> list[str]:
        """The names, in the order of the network file."""
        return list(self._parts)

    @property
    def kept(self) -> list[str]:
        """The subsystems that kept their Theta, if this came from `synthesize` with `previous`."""
        change = self._solve.get("change")
        solved = change.get("solved") if isinstance(change, dict) else None
        return [name for name in self._parts if name not in solved] if isinstance(solved, list) else []

    def theta(self, name: str) -> "StateSpace":
        """The Theta_i of the subsystem `name`, with the state xi, the inputs (s, y) and the outputs (o, u)."""
        part = self._part(name)
        return _state_space(part.theta, part.order, self.sample_time)

    def state_space(self) -> "StateSpace":
        """The whole controller, from all y to all u in the order of the subsystems."""
        return _state_space(*interconnected(self._parts), self.sample_time)

    def closed_loop(self, plant: PlantLike) -> "StateSpace":
        """The loop from (w, v) to z, whose norm gamma bounds.

        Args:
            plant: A plant file, its content, or a `StateSpace` from all u to all logged states. If it has
                unlogged states or noisy sensors, w is the innovation of its Kalman predictor.

        Example:
            >>> loop = dh.synthesize(network, log).closed_loop(plant)
            >>> bool(abs(loop.poles()).max() < 1)
            True
        """
        model = true_model(load_plant(plant, self._structures), self._structures)
        return _state_space(*around(self._parts, model), self.sample_time)

    def consistency_set(self, name: str) -> ConsistencySet:
        """The models of the subsystem `name` for which gamma is proven."""
        return self._part(name).models

    def runner(self, network: NetworkLike) -> Runner:
        """The code that the nodes run, for a loop of your own with no ROS.

        Args:
            network: The network that the controller was designed for. It gives the limits and the set points.

        Raises:
            NoCertificate: The controller does not belong to it, or is approximate and the network does not
                accept that with `correlated: ignore`.

        Example:
            >>> runner = dh.synthesize(network, log).runner(network)
            >>> runner.set_point({"a": {"t": 1.0}})
            >>> sorted(runner.step({"a": {"t": 0.0}, "b": {"t": 0.0}})["a"])
            ['q']
        """
        network = load_network(network)
        self._check_belongs(network)
        for part in self._parts.values():
            checks.check_premise(part, network)
        return Runner(network, self._claim, self._parts)

    def verify(self) -> None:
        """Repeat the certificate check, with no solver. Raises `NoCertificate` if it fails."""
        checks.verify(self._claim, self._parts)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Verify, then write the controller file to `path`. A failure leaves an existing file whole."""
        self.verify()
        self._write(Path(path))

    def _write(self, path: Path) -> None:
        write_text(path, file_text(self._document()))

    def _document(self) -> dict[str, Any]:
        return file_document(self._claim, self._parts, self._solve)

    def _check_belongs(self, network: Network, rebuilt: Collection[str] = ()) -> None:
        checks.check_belongs(self._claim, self._parts, network, rebuilt)

    def _part(self, name: str) -> LocalController:
        if name not in self._parts:
            raise BadInput(unknown("subsystem", name, self._parts))
        return self._parts[name]

    @cached_property
    def _structures(self) -> dict[str, Structure]:
        return {name: part.structure for name, part in self._parts.items()}


def load_controller(path: str | os.PathLike[str]) -> Controller:
    """Read the controller file at `path`, of any released format, and verify it.

    Raises:
        BadInput: It is no controller file.
        NoCertificate: Its certificate does not verify, or it was edited.

    Example:
        >>> dh.synthesize(network, log).save("controller.json")
        >>> dh.load_controller("controller.json").method
        'static'
    """
    try:
        document = json.loads(read_text(Path(path), MAX_FILE_BYTES))
    except (json.JSONDecodeError, RecursionError) as error:
        raise BadInput(f"{path}: not a controller file: not valid JSON ({error})") from None
    try:
        claim, parts, unedited = read_document(document)
        checks.verify(claim, parts)
        if not unedited:
            raise NoCertificate("the file was edited after it was certified")
    except BadInput as error:
        raise BadInput(f"{path}: {error}") from None
    except NoCertificate as error:
        raise NoCertificate(f"{path}: the certificate does not verify: {error}") from None
    solve = document.get("solve")
    return Controller(claim, parts, solve if isinstance(solve, dict) else {})


def _state_space(matrix: Array, order: int, sample_time: float) -> "StateSpace":
    import control

    return control.ss(
        matrix[:order, :order], matrix[:order, order:], matrix[order:, :order], matrix[order:, order:], sample_time
    )

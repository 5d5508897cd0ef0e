"""A whole network's certified controller, as the public API gives it."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from dhinf_ros._arrays import Array
from dhinf_ros._controller.assessment import Assessment, assessment_of
from dhinf_ros._controller.file.reading import read_controller
from dhinf_ros._controller.file.writing import write_controller
from dhinf_ros._controller.local import LocalController, NetworkController
from dhinf_ros._controller.loops.closed_loop import around, interconnected, true_model
from dhinf_ros._controller.proof.belonging import check_may_run
from dhinf_ros._controller.proof.checks import verify_controller
from dhinf_ros._controller.runtime.runner import Runner, SignalValues
from dhinf_ros._errors import BadInput
from dhinf_ros._identification.sets.consistency import ConsistencySet
from dhinf_ros._network.loading import NetworkLike, load_network
from dhinf_ros._network.plant import PlantLike, load_plant
from dhinf_ros._network.validation import unknown

if TYPE_CHECKING:
    from control import StateSpace


@dataclass(frozen=True, eq=False, repr=False)
class Controller:
    """A distributed controller with its certificate. Get one from `synthesize` or `load_controller`.

    Subsystem i runs the linear map Theta_i from (xi, s, y) to (xi+, o, u). Here xi is its state, y its measured
    outputs and u its inputs; it receives the messages s from its neighbours, and sends them the messages o.
    Every signal is a deviation from the operating point, in the user's units. The feedback is positive: u = K y,
    with any minus sign inside K. Where the map of a crooked actuator was learned, u is the input that acts, and
    `runner` turns it into a command.

    Example:
        >>> controller = dh.synthesize(network, log)
        >>> controller.subsystems, controller.guarantee
        (['a', 'b'], 'deterministic')
    """

    _record: NetworkController

    def __repr__(self) -> str:
        return (
            f"<Controller: {self.method}, {len(self.subsystems)} subsystems, gamma {self.gamma:g} ({self.guarantee})>"
        )

    @property
    def gamma(self) -> float:
        """The proven bound on the norm of the loop from (w, v) to z, when no message is lost."""
        return self._record.claim.gamma

    @property
    def gamma_lossy(self) -> float | None:
        """The bound for any pattern of lost messages, if the network has `link_loss: any`."""
        return self._record.claim.gamma_lossy

    @property
    def gamma_margin(self) -> float | None:
        """The bound under a relative error of the network's `margin` in every actuator, if it has one."""
        return self._record.claim.gamma_margin

    @property
    def has_room(self) -> bool | None:
        """Whether it was found stable with commands that act a sample earlier or later. None if that was not open."""
        return self._record.claim.has_room

    @property
    def richer_gain(self) -> float | None:
        """Under the `estimate` noise model, the gain that was found on a richer model of the log. It is no bound."""
        return self._record.claim.richer_gain

    @property
    def method(self) -> str:
        """`static`, `dynamic` or `elimination`."""
        return self._record.claim.method

    @property
    def guarantee(self) -> str:
        """`statistical` if any subsystem's noise was estimated, else `deterministic`."""
        return self._record.verdict.guarantee

    @property
    def premise_refuted(self) -> bool:
        """Whether the result is approximate: the log speaks against the model, so gamma has no confidence level."""
        return self._record.verdict.premise_refuted

    @property
    def assessment(self) -> Assessment:
        """How well the model predicts data that its fit has not seen, and by how much its gain and delay may be off."""
        return assessment_of(self._record)

    @property
    def warnings(self) -> list[str]:
        """What was found in each subsystem's log, or speaks against its model, as lines that start with its name."""
        return self._record.verdict.warnings

    @property
    def sample_time(self) -> float:
        """In seconds."""
        return self._record.sample_time

    @property
    def subsystems(self) -> list[str]:
        """The names, in the order of the network file."""
        return list(self._record.parts)

    @property
    def kept(self) -> list[str]:
        """The subsystems that kept their Theta, if this came from `synthesize` with `previous`."""
        return self._record.kept

    def theta(self, name: str) -> "StateSpace":
        """The Theta_i of the subsystem `name`, with the state xi, the inputs (s, y) and the outputs (o, u)."""
        part = self._part(name)
        return _state_space(part.theta, part.order, self.sample_time)

    def state_space(self) -> "StateSpace":
        """The whole controller, from all y to all u in the order of the subsystems."""
        return _state_space(*interconnected(self._record.parts), self.sample_time)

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
        model = true_model(load_plant(plant, self._record.structures), self._record.structures)
        return _state_space(*around(self._record.parts, model), self.sample_time)

    def consistency_set(self, name: str) -> ConsistencySet:
        """The models of the subsystem `name` for which gamma is proven."""
        return self._part(name).models

    def runner(self, network: NetworkLike, last_input: SignalValues | None = None) -> Runner:
        """The code that the nodes run, for a loop of your own with no ROS.

        Args:
            network: The network that the controller was designed for. It gives the limits and the set points.
            last_input: The commands under which the plant rests now, such as `{"left": {"power": 80}}`. The first
                step gives these. Without them, the fitted model tells which input holds the plant where it is.

        Raises:
            NoCertificate: The controller does not belong to it, or is approximate and the network does not
                accept that with `accept: approximate`.

        Example:
            >>> runner = dh.synthesize(network, log).runner(network)
            >>> runner.set_point({"a": {"t": 1.0}})
            >>> sorted(runner.step({"a": {"t": 0.0}, "b": {"t": 0.0}})["a"])
            ['q']
        """
        network = load_network(network)
        check_may_run(self._record, network)
        return Runner(network, self._record, last_input)

    def verify(self) -> None:
        """Repeat the certificate check, with no solver. Raises `NoCertificate` if it fails."""
        verify_controller(self._record)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Verify, then write the controller file to `path`. A failure leaves an existing file whole."""
        self.verify()
        write_controller(self._record, Path(path))

    def _part(self, name: str) -> LocalController:
        if name not in self._record.parts:
            raise BadInput(unknown("subsystem", name, self._record.parts))
        return self._record.parts[name]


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
    return Controller(read_controller(Path(path))[0])


def _state_space(matrix: Array, order: int, sample_time: float) -> "StateSpace":
    import control

    return control.ss(
        matrix[:order, :order], matrix[:order, order:], matrix[order:, :order], matrix[order:, order:], sample_time
    )

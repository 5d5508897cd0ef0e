"""The regulators of several subsystems in one process."""

from collections.abc import Iterable, Mapping

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._controller.compiled.regime import ActiveModel
from dhinf_ros._controller.local import NetworkController
from dhinf_ros._controller.runtime.floor.vehicle_actuator import actuator_for, exchange_beacons
from dhinf_ros._controller.runtime.regulator import Regulator
from dhinf_ros._controller.runtime.sensing.sample import Reading
from dhinf_ros._controller.runtime.stages import Actuator
from dhinf_ros._controller.runtime.stepping import exchange_messages
from dhinf_ros._network.model import Network


class NetworkRegulator:
    """Those of `names`, each with its actuator at the operating point. A start fades over `fade` samples.

    If it `is_linear`, the loops are as the model has them: a relay gives its mean, and no vehicle steers or brakes.
    """

    def __init__(
        self, network: Network, controller: NetworkController, names: Iterable[str], fade: int, is_linear: bool = False
    ) -> None:
        self._exchanges = controller.claim.exchanges
        self._fade = fade
        self.models = {name: ActiveModel(network, controller.with_nearby(network, name)) for name in names}
        self.actuators = {
            name: Actuator(network.subsystems[name], switches=False) if is_linear else actuator_for(network, name)
            for name in self.models
        }
        self._vehicles = {name: one for name, one in self.actuators.items() if one.lookout}
        for name, model in self.models.items():
            self._assume(name, model.now.point.u, network.subsystems[name].keys.operating_point)
        self.restart()

    def restart(self) -> None:
        """Forget every sample so far."""
        self.regulators = {name: Regulator(one, self.actuators[name], self._fade) for name, one in self.models.items()}

    def switch_on(self, readings: Mapping[str, Reading], last: Mapping[str, Mapping[str, float]]) -> None:
        """The plant rests at these readings, under the commands `last` as far as they are known."""
        sent = {}
        for name, regulator in self.regulators.items():
            regulator.outputs(readings[name])
            sent[name] = regulator.planner.settle_at(readings[name].y, readings[name].exogenous)
        for name, regulator in self.regulators.items():
            reading, planner = readings[name], regulator.planner
            heard = {other: sent[other][name] for other in planner.feedforward if other in sent}
            planner.settle_at(reading.y, reading.exogenous, heard)
            self._assume(name, planner.u_offset, last.get(name, {}))
            past = np.concatenate([reading.y, self.actuators[name].mean])[None] if name in last else None
            regulator.switch_on(reading, past, heard, rests=True)
            planner.is_paused = bool(last)

    def commands(self, readings: Mapping[str, Reading]) -> dict[str, Array]:
        """One sample. A subsystem that is not among these regulators sends nothing."""
        for name, reading in readings.items():
            self.regulators[name].measure(reading)
        exchange_messages(self.regulators, self._exchanges)
        commands = {}
        for name, regulator in self.regulators.items():
            commands[name] = regulator.command()
            regulator.settle()
        if self._vehicles:
            exchange_beacons(self._vehicles)
        return commands

    def _assume(self, name: str, acting: Array, commands: Mapping[str, float]) -> None:
        """Take an actuator's last command to be that of `commands`, or else the one under which this input acts."""
        regime = self.models[name].now
        actuator, relays = self.actuators[name], regime.subsystem.keys.switching
        pairs = list(zip(regime.structure.inputs, regime.command_for(acting), strict=True))
        limits = regime.subsystem.input_limits[:2]
        # A relay that nobody has told of may be off. Its level says little of the mean under which the plant rests.
        off = {one: relay.levels[0] for one, relay in relays.items()}
        actuator.assume(np.clip([commands.get(one, off.get(one, value)) for one, value in pairs], *limits))
        actuator.mean = np.clip([value if one in relays else commands.get(one, value) for one, value in pairs], *limits)

"""A vehicle's actuator: the brake, then the step from rates to commands, and last the commands' limits."""

from collections.abc import Mapping

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._controller.runtime.floor.lookout import Lookout
from dhinf_ros._controller.runtime.stages import Actuator
from dhinf_ros._network.model import Network

_ROUNDING = 1e-12


class VehicleActuator(Actuator):
    """It takes and gives rates, and `as_sent` has the commands that stand for them."""

    def __init__(self, network: Network, name: str) -> None:
        subsystem = network.subsystems[name]
        assert subsystem.vehicle is not None
        self._vehicle = subsystem.vehicle
        self._of_commands = Actuator(subsystem.sensed)
        super().__init__(subsystem)
        self.lookout: Lookout = Lookout(network, name)

    def assume(self, command: Array) -> None:
        """As `Actuator.assume`."""
        super().assume(command)
        self._of_commands.assume(self._vehicle.commands(command))

    def limited(self, wanted: Array) -> Array:
        """As `Actuator.limited`."""
        allowed = self.lookout.restrained(wanted) if np.isfinite(wanted).all() else wanted
        rates = self._vehicle.rates(self._of_commands.limited(self._vehicle.commands(allowed)))
        self.saturated = self._of_commands.saturated
        self.is_restrained = bool(np.abs(rates - wanted).max() > _ROUNDING)
        if not self._of_commands.is_safe:
            self._safe = None
        self.last = self.mean = rates
        return rates

    def safe(self) -> Array:
        """As `Actuator.safe`."""
        self._of_commands.safe()
        self.is_restrained = False
        return super().safe()

    def stopping(self) -> Array:
        """As `Actuator.stopping`."""
        return self._of_commands.stopping()

    def as_sent(self, command: Array) -> Array:
        """As `Actuator.as_sent`."""
        return self._of_commands.last


def actuator_for(network: Network, name: str) -> Actuator:
    """That of the subsystem's kind."""
    subsystem = network.subsystems[name]
    return VehicleActuator(network, name) if subsystem.vehicle else Actuator(subsystem)


def exchange_beacons(actuators: Mapping[str, Actuator]) -> None:
    """After a sample's commands, among vehicles that are all in this process."""
    lookouts = {name: one.lookout for name, one in actuators.items() if one.lookout}
    sent = {name: lookout.beacons(actuators[name].last) for name, lookout in lookouts.items()}
    for name, (packed, addressees) in sent.items():
        for other, asks in addressees.items():
            lookouts[other].hear(name, lookouts[name].k, packed, asks)

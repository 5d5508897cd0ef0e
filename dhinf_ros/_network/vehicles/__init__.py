"""Vehicles: plants whose pose is not linear in their inputs, but whose odometry is. A further kind is one module."""

from dhinf_ros._network.vehicles.ackermann import Ackermann
from dhinf_ros._network.vehicles.differential_drive import DifferentialDrive
from dhinf_ros._network.vehicles.omnidirectional import Omnidirectional
from dhinf_ros._network.vehicles.vehicle import Vehicle

KINDS: dict[str, type[Vehicle]] = {
    "differential_drive": DifferentialDrive,
    "omnidirectional": Omnidirectional,
    "ackermann": Ackermann,
}

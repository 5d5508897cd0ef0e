"""Vehicles: plants whose pose is not linear in their inputs, but whose odometry is. A further kind is one module."""

from dhinf_ros._network.vehicles.differential_drive import DifferentialDrive
from dhinf_ros._network.vehicles.vehicle import Vehicle

KINDS: dict[str, Vehicle] = {"differential_drive": DifferentialDrive()}

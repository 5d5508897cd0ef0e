"""A vehicle's keys in the network file, sorted into those about its pose and those about its odometry."""

import math
from typing import Any

import numpy as np

from dhinf_ros._errors import BadInput, listing
from dhinf_ros._network.schema import HOLD, SubsystemKeys
from dhinf_ros._network.validation import unknown, validated
from dhinf_ros._network.vehicles import KINDS
from dhinf_ros._network.vehicles.vehicle import Vehicle

_POSE = ("x", "y", "yaw")
_OF_THE_POSE = ("states", "set_point", "keep_within", "angles", "columns", "topics")
_OF_BOTH = ("inputs", "exogenous", "operating_point", "limits", "rate_limits", "safe_input")
_RULED_OUT = ("measured", "sensor_weight", "feedthrough", "controlled", "performance")
_OF_VEHICLES = ("start_pose", "radius", "wheelbase", "speed", "time_gap")


def vehicle_of(kind: str, sensed: SubsystemKeys, wheelbase: float | None) -> Vehicle:
    """One of this `kind`, whose commands have the limits of the keys `sensed`."""
    limits = np.array([sensed.limits[name] for name in sensed.inputs], dtype=float).T
    return KINDS[kind](limits, wheelbase or math.nan)


def require_no_vehicles_keys(own: SubsystemKeys) -> None:
    """Raises `BadInput` if a subsystem that is no vehicle has one."""
    for key in _OF_VEHICLES:
        if getattr(own, key):
            raise BadInput(f"{key}: only a vehicle takes this key; see `vehicle`")
    if own.places:
        raise BadInput("offset: found a place, which only a vehicle takes; expected true or false")


def keys_of_vehicle(own: SubsystemKeys) -> tuple[SubsystemKeys, SubsystemKeys]:
    """Those of the subsystem whose states are its odometry, and of the one whose states are its pose."""
    vehicle = _checked_vehicle(own)
    stated = own.model_dump(exclude_unset=True)
    renamed = {own.inputs[place]: name for place, name in vehicle.rate_names.items()}

    def in_odometry(value: Any) -> Any:
        if not isinstance(value, dict):
            return value
        return {name: one for name, one in value.items() if name not in (*own.states, *renamed)}

    of_odometry = {
        key: in_odometry(value) if key in _OF_BOTH else value
        for key, value in stated.items()
        if key not in _OF_THE_POSE
    }
    of_odometry["states"] = list(vehicle.states)
    of_odometry["inputs"] = [renamed.get(name, name) for name in own.inputs]
    of_odometry["limits"] |= {name: vehicle.rate_limits[:, at].tolist() for at, name in vehicle.rate_names.items()}
    if isinstance(excitation := of_odometry.get("excitation"), dict):  # the experiment turns these into rates
        excitation["amplitude"] = {renamed.get(name, name): one for name, one in excitation["amplitude"].items()}
    of_pose = {key: value for key, value in stated.items() if key in _OF_THE_POSE + _OF_BOTH}
    if own.baseline and own.baseline.topics:
        of_pose["baseline"] = {"topics": stated["baseline"]["topics"]}
    return validated(SubsystemKeys, of_odometry), validated(SubsystemKeys, of_pose)


def _checked_vehicle(own: SubsystemKeys) -> Vehicle:
    if own.vehicle is None or own.vehicle not in KINDS:
        raise BadInput(f"vehicle: {unknown('vehicle', str(own.vehicle), KINDS)}")
    kind = KINDS[own.vehicle]
    if (len(own.states), len(own.inputs)) != (len(_POSE), len(kind.inputs)):
        raise BadInput(f"vehicle: expected outputs for {listing(_POSE)}, and inputs for {listing(kind.inputs)}")
    for key in own.model_fields_set & set(_RULED_OUT):
        raise BadInput(f"{key}: a vehicle takes no such key")
    for name in {*own.states, *own.inputs} & {*kind.states, *kind.rate_names.values()}:
        key = "outputs" if name in own.states else "inputs"
        raise BadInput(f"{key}: found '{name}', which names a part of a vehicle's odometry; choose another name")
    for name in own.inputs:
        if None in own.limits.get(name, (None,)):
            raise BadInput(f"limits: found no [low, high] for {name}, which a vehicle needs")
        if own.safe_input.get(name) == HOLD:
            raise BadInput(f"safe_input.{name}: found {HOLD}, but this input is a speed; 0 makes a vehicle stand")
    if kind.has_wheelbase != (own.wheelbase is not None):
        cause = "found none, expected the metres between its axles" if kind.has_wheelbase else "only a car has one"
        raise BadInput(f"wheelbase: {cause}")
    for name in (own.inputs[place] for place in kind.rate_names):
        low, high = np.array(own.limits[name], dtype=float)
        if not -math.pi / 2 < low < 0 < high < math.pi / 2:
            raise BadInput(f"limits.{name}: found [{low:g}, {high:g}], expected an angle in radians to either side")
    vehicle = vehicle_of(own.vehicle, own, own.wheelbase)
    if own.speed and own.speed > (top := vehicle.speeds[:-1].min()):
        raise BadInput(f"speed: found {own.speed:g}, expected at most its top speed, {top:g}")
    if own.radius and not ((vehicle.limits[0] <= 0) & (vehicle.limits[1] >= 0)).all():
        raise BadInput("radius: its limits exclude 0, so it could not stop for another vehicle")
    if own.excitation == "auto" and not (vehicle.limits[0] < 0).all():
        raise BadInput("excitation: found auto, but a vehicle that cannot reverse needs a stated amplitude")
    return vehicle

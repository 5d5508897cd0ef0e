"""A vehicle's keys in the network file, sorted into those about its pose and those about its odometry."""

from typing import Any

from dhinf_ros._errors import BadInput, listing
from dhinf_ros._network.schema import HOLD, SubsystemKeys
from dhinf_ros._network.validation import unknown, validated
from dhinf_ros._network.vehicles import KINDS

_OF_THE_POSE = ("states", "set_point", "keep_within", "angles", "columns", "topics")
_OF_BOTH = ("inputs", "exogenous", "operating_point", "limits", "rate_limits", "safe_input")
_RULED_OUT = ("measured", "sensor_weight", "feedthrough", "controlled", "performance")


def keys_of_vehicle(own: SubsystemKeys) -> tuple[SubsystemKeys, SubsystemKeys]:
    """Those of the subsystem whose states are its odometry, and of the one whose states are its pose."""
    if own.vehicle not in KINDS:
        raise BadInput(f"vehicle: {unknown('vehicle', str(own.vehicle), KINDS)}")
    kind, stated = KINDS[own.vehicle], own.model_dump(exclude_unset=True)
    if (len(own.states), len(own.inputs)) != (len(kind.pose), len(kind.inputs)):
        raise BadInput(f"vehicle: expected outputs for {listing(kind.pose)}, and inputs for {listing(kind.inputs)}")
    for key in stated.keys() & set(_RULED_OUT):
        raise BadInput(f"{key}: a vehicle takes no such key")
    for name in set(own.states) & set(kind.states):
        raise BadInput(f"outputs: found '{name}', which names a part of a vehicle's odometry; choose another name")
    for name in own.inputs:
        if None in own.limits.get(name, (None,)):
            raise BadInput(f"limits: found no [low, high] for {name}, which a vehicle needs")
        if own.safe_input.get(name) == HOLD:
            raise BadInput(f"safe_input.{name}: found {HOLD}, but this input is a speed; 0 makes a vehicle stand")

    def without_pose(value: Any) -> Any:
        return (
            {name: one for name, one in value.items() if name not in own.states} if isinstance(value, dict) else value
        )

    of_odometry = {
        key: without_pose(value) if key in _OF_BOTH else value
        for key, value in stated.items()
        if key not in _OF_THE_POSE
    }
    of_pose = {key: value for key, value in stated.items() if key in _OF_THE_POSE + _OF_BOTH}
    if own.baseline and own.baseline.topics:
        of_pose["baseline"] = {"topics": stated["baseline"]["topics"]}
    return validated(SubsystemKeys, of_odometry | {"states": list(kind.states)}), validated(SubsystemKeys, of_pose)

"""Finding vehicles in bags: an odometry topic, and the Twist that drives it."""

from dhinf_ros._drafting.channels import Channel, Role

_POSE = {"pose.pose.position.x": "x", "pose.pose.position.y": "y", "pose.pose.orientation.yaw": "yaw"}
_TWIST = {"linear.x": "v", "angular.z": "omega"}


def differential_drives(roles: dict[Channel, Role]) -> dict[str, dict[str, Channel]]:
    """By namespace, the channels of x, y, yaw, v and omega, where those two inputs are the only ones that move."""
    outputs: dict[str, dict[str, Channel]] = {}
    inputs: dict[str, dict[str, Channel]] = {}
    for channel, role in roles.items():
        if channel.source and role is Role.OUTPUT and channel.source.field in _POSE:
            outputs.setdefault(channel.owner, {})[_POSE[channel.source.field]] = channel
        elif channel.source and role is Role.INPUT:
            field = channel.source.field.removeprefix("twist.")
            inputs.setdefault(channel.owner, {})[_TWIST.get(field, field)] = channel
    # A base's controller often publishes its odometry under its own name.
    if len(outputs) == len(inputs) == 1:
        inputs = dict(zip(outputs, inputs.values(), strict=True))
    return {
        owner: {name: (pose | inputs[owner])[name] for name in (*_POSE.values(), *_TWIST.values())}
        for owner, pose in outputs.items()
        if len(pose) == len(_POSE) and inputs.get(owner, {}).keys() == set(_TWIST.values())
    }

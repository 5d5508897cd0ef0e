"""How a subsystem's signals meet real topics. These checks need no ROS, so they run before anything starts."""

import re
from collections import defaultdict
from dataclasses import dataclass

from dhinf_ros._controller.runtime.sensing.guard import applied_signal, baseline_signal
from dhinf_ros._distributed.graph import connected_pieces
from dhinf_ros._errors import BadInput, listing
from dhinf_ros._network.fields import parse_field
from dhinf_ros._network.model import Network, Signal, Subsystem
from dhinf_ros._network.schema import Source
from dhinf_ros._ros.message_types import TRAJECTORY

_USUAL_TYPES = {
    "std_msgs/msg/Float64": r"data",
    "std_msgs/msg/Float64MultiArray": r"data\[\d+\]",
    "geometry_msgs/msg/Twist": r"(linear|angular)\.[xyz]",
    "geometry_msgs/msg/TwistStamped": r"twist\.(linear|angular)\.[xyz]",
    "ackermann_msgs/msg/AckermannDrive": r"speed|steering_angle",
    "ackermann_msgs/msg/AckermannDriveStamped": r"drive\.(speed|steering_angle)",
    "geometry_msgs/msg/Wrench": r"(force|torque)\.[xyz]",
    "geometry_msgs/msg/WrenchStamped": r"wrench\.(force|torque)\.[xyz]",
    "sensor_msgs/msg/JointState": r"(position|velocity|effort)\[.+\]",
    TRAJECTORY: r"points\[0\]\.(positions|velocities|accelerations|effort)\[.+\]",
}
# What joint_trajectory_controller does, by default, with a lone point that has these beside its positions.
_BESIDE_POSITIONS = {
    "velocities": "refuses a last point whose velocity is not zero",
    "accelerations": "does not interpolate accelerations without velocities",
    "effort": "refuses an effort unless it has an effort interface, and on Humble always",
}


@dataclass(frozen=True)
class CommandTopic:
    """`fields` maps each field of the message to the input that fills it."""

    topic: str
    type: str
    fields: dict[str, Signal]

    @property
    def owners(self) -> list[str]:
        """The subsystems that share it."""
        return list(dict.fromkeys(name for name, _ in self.fields.values()))


def fitting_field(field: str, kind: str) -> str | None:
    """The field, nearest to this one, that sends a message of type `kind` with no `type` stated, if any does."""
    candidates = (f"twist.{field}", field.removeprefix("twist."), "data", "data[0]", "linear.x", "twist.linear.x")
    pattern = _USUAL_TYPES.get(kind)
    return next((candidate for candidate in candidates if pattern and re.fullmatch(pattern, candidate)), None)


def sensed_topics(subsystem: Subsystem) -> dict[str, dict[str, Source]]:
    """For each topic, the signals that it carries."""
    keys = subsystem.sensed.keys
    sources = {signal: source for signal, source in keys.topics.items() if signal not in keys.inputs}
    sources |= {
        baseline_signal(name): source for name, source in (keys.baseline.topics if keys.baseline else {}).items()
    }
    sources |= {applied_signal(name): source for name, source in keys.applied.items()}
    topics: dict[str, dict[str, Source]] = defaultdict(dict)
    for signal, source in sources.items():
        topics[source.topic][signal] = source
    return topics


def command_topics(network: Network) -> list[CommandTopic]:
    """The topics that carry the inputs. Raises `BadInput` where a message would be incomplete, unclear or refused."""
    topics: dict[str, CommandTopic] = {}
    for name, subsystem in network.sensed.subsystems.items():
        for signal in subsystem.keys.inputs:
            where = f"subsystems.{name}.topics"
            if (source := subsystem.keys.topics.get(signal)) is None:
                raise BadInput(f"{where}: found no entry for the input {signal}, which hardware needs")
            usual = (kind for kind, pattern in _USUAL_TYPES.items() if re.fullmatch(pattern, source.field))
            if (kind := source.type or next(usual, None)) is None:
                raise BadInput(
                    f"{where}.{signal}: found the field {source.field}, for which `type` must name the message"
                )
            command = topics.setdefault(source.topic.lstrip("/"), CommandTopic(source.topic, kind, {}))
            other = command.fields.setdefault(source.field, (name, signal))
            if (command.topic, command.type, other) != (source.topic, kind, (name, signal)):
                raise BadInput(
                    f"{where}.{signal}: {source.topic} is already used for another input, with this field, another "
                    "type or another spelling"
                )
    for command in topics.values():
        if command.type == TRAJECTORY:
            _require_named_positions(command)
        _require_whole(command)
    return list(topics.values())


def _require_named_positions(command: CommandTopic) -> None:
    """joint_trajectory_controller tells no sender that it drops a message, so the joints would just not move."""
    has_positions = any(field.startswith("points[0].positions[") for field in command.fields)
    for field, (name, signal) in command.fields.items():
        if objection := _objection_to(field, has_positions):
            raise BadInput(
                f"subsystems.{name}.topics.{signal}: found the field {field} on {command.topic}, but "
                f"joint_trajectory_controller {objection}"
            )


def _objection_to(field: str, has_positions: bool) -> str | None:
    """What joint_trajectory_controller has against this field of a trajectory, and the cure."""
    cure = "Use `field: points[0].positions[JOINT]`, with the joint's name"
    if not re.fullmatch(_USUAL_TYPES[TRAJECTORY], field):
        return f"needs positions in every point and rising times, and a command is one point. {cure}"
    last = parse_field(field)[-1]
    if last.attribute in _BESIDE_POSITIONS:
        cause = _BESIDE_POSITIONS[last.attribute] if has_positions else "refuses a point with no positions"
        return (
            f"{cause}. Command positions alone, or send this input to a forward controller with `field: data[0]`, "
            "`data[1]` and so on"
        )
    return None if isinstance(last.entry, str) else f"refuses a message with no joint names. {cure}"


def _require_whole(command: CommandTopic) -> None:
    """An entry of an array that no input fills would command a zero."""
    entries: dict[str, set[int | str]] = defaultdict(set)
    for field in command.fields:
        if (entry := parse_field(field)[-1].entry) is not None:
            entries[field.rpartition("[")[0]].add(entry)
    named = [own for own in entries.values() if all(isinstance(entry, str) for entry in own)]
    for array, own in entries.items():
        if own != (named[0] if own in named else set(range(len(own)))):
            raise BadInput(
                f"subsystems.{command.owners[0]}.topics: found {listing(command.fields)} on {command.topic}, expected "
                f"every entry from {array}[0] on, or the same names in every array"
            )


def sharing_a_process(network: Network) -> list[list[str]]:
    """The subsystems in groups that command a topic together, as one message goes out for all of them."""
    shared: dict[str, list[str]] = {name: [] for name in network.names}
    for first, *others in (command.owners for command in command_topics(network)):
        for other in others:
            shared[first].append(other)
            shared[other].append(first)
    place = {name: number for number, name in enumerate(network.names)}
    return [sorted(piece, key=place.__getitem__) for piece in connected_pieces(shared, network.names)]


def check_wiring(network: Network) -> None:
    """Raises `BadInput` unless the network file says all that hardware needs."""
    command_topics(network)
    for name, subsystem in network.sensed.subsystems.items():
        own = subsystem.structure
        keys = subsystem.keys
        needed = subsystem.watched_states | subsystem.baseline_states
        for state in own.states:
            if state in needed and state not in keys.topics:
                raise BadInput(f"subsystems.{name}.topics: found no entry for the state {state}, which hardware needs")
        for state in subsystem.baseline_states - set(keys.operating_point) if subsystem.offset else ():
            raise BadInput(
                f"subsystems.{name}.operating_point: found none for {state}, which the baseline regulates to"
            )
        for signal in own.inputs:
            if None in keys.limits.get(signal, (None,)):
                raise BadInput(
                    f"subsystems.{name}.limits: found no [low, high] for the input {signal}, which hardware needs"
                )
        subsystem.require_safe_input()

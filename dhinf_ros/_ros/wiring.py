"""How a subsystem's signals meet real topics. These checks need no ROS, so they run before anything starts."""

import re
from collections import defaultdict
from dataclasses import dataclass

from dhinf_ros._controller.runtime.watch.guard import baseline_signal
from dhinf_ros._errors import BadInput, listing
from dhinf_ros._network.model import Network, Subsystem
from dhinf_ros._network.schema import Source

_COMMAND_TYPES = {
    "std_msgs/msg/Float64": r"data",
    "std_msgs/msg/Float64MultiArray": r"data\[\d+\]",
    "geometry_msgs/msg/Twist": r"(linear|angular)\.[xyz]",
    "geometry_msgs/msg/TwistStamped": r"twist\.(linear|angular)\.[xyz]",
}


@dataclass(frozen=True)
class CommandTopic:
    """`fields` maps each field of the message to the number of the input that fills it."""

    topic: str
    type: str
    fields: dict[str, int]


def fitting_field(field: str, kind: str) -> str | None:
    """The field, nearest to this one, that sends a message of type `kind`. None if that type cannot be commanded."""
    candidates = (f"twist.{field}", field.removeprefix("twist."), "data", "data[0]", "linear.x", "twist.linear.x")
    pattern = _COMMAND_TYPES.get(kind)
    return next((candidate for candidate in candidates if pattern and re.fullmatch(pattern, candidate)), None)


def sensed_topics(subsystem: Subsystem) -> dict[str, dict[str, Source]]:
    """For each topic, the signals that it carries."""
    keys = subsystem.keys
    sources = {signal: source for signal, source in keys.topics.items() if signal not in keys.inputs}
    sources |= {
        baseline_signal(name): source for name, source in (keys.baseline.topics if keys.baseline else {}).items()
    }
    topics: dict[str, dict[str, Source]] = defaultdict(dict)
    for signal, source in sources.items():
        topics[source.topic][signal] = source
    return topics


def command_topics(subsystem: Subsystem) -> list[CommandTopic]:
    """The topics that carry the inputs. Raises `BadInput` where a message would be incomplete or ambiguous."""
    where = f"subsystems.{subsystem.structure.name}.topics"
    topics: dict[str, CommandTopic] = {}
    for number, name in enumerate(subsystem.keys.inputs):
        if (source := subsystem.keys.topics.get(name)) is None:
            raise BadInput(f"{where}: found no entry for the input {name}, which hardware needs")
        kind = next((kind for kind, pattern in _COMMAND_TYPES.items() if re.fullmatch(pattern, source.field)), None)
        if kind is None or source.type not in (None, kind):
            raise BadInput(
                f"{where}.{name}: found the field {source.field}, expected one to command: data (Float64), "
                "data[0] (Float64MultiArray), linear.x (Twist) or twist.linear.x (TwistStamped)"
            )
        command = topics.setdefault(source.topic, CommandTopic(source.topic, kind, {}))
        if command.type != kind or command.fields.setdefault(source.field, number) != number:
            raise BadInput(
                f"{where}.{name}: {source.topic} is already used for another input, with this field or another type"
            )
    for command in topics.values():
        if command.type.endswith("Array") and set(command.fields) != {f"data[{i}]" for i in range(len(command.fields))}:
            raise BadInput(
                f"{where}: found {listing(command.fields)} on {command.topic}, expected every entry from data[0] on"
            )
    return list(topics.values())


def check_wiring(network: Network) -> None:
    """Raises `BadInput` unless the network file says all that hardware needs."""
    owners: dict[str, str] = {}
    for name, subsystem in network.subsystems.items():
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
        for command in command_topics(subsystem):
            if owners.setdefault(command.topic.lstrip("/"), name) != name:
                raise BadInput(
                    f"{owners[command.topic.lstrip('/')]} and {name} both command {command.topic}, and each "
                    "message would overwrite the other's input; give each subsystem a topic of its own"
                )
        for signal in own.inputs:
            if None in keys.limits.get(signal, (None,)):
                raise BadInput(
                    f"subsystems.{name}.limits: found no [low, high] for the input {signal}, which hardware needs"
                )

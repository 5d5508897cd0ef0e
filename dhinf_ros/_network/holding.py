"""Which inputs stay where they are on a stop, and which output tells where that is."""

from dhinf_ros._network.fields import parse_field
from dhinf_ros._network.schema import HOLD, Source, SubsystemKeys

_POSITION_FIELDS = ("position", "positions")


def held_inputs(keys: SubsystemKeys, controlled: list[str]) -> dict[str, str | None]:
    """The inputs whose safe input is `hold`, as stated or by default.

    Args:
        keys: A subsystem's.
        controlled: Its controlled outputs.

    Returns:
        For each such input, the output that follows it. It is None if no output is known to, and the last command
        then holds.
    """
    sensed = {state: _position_in(keys.topics.get(state)) for state in keys.states}
    positions = [state for state, what in sensed.items() if what is not None]
    held = [name for name in keys.inputs if keys.safe_input.get(name, _default(keys, name, positions)) == HOLD]
    # Only the user's word makes a position of an output whose topic does not say so.
    is_stated = all(name in keys.safe_input for name in held)
    in_order = dict(zip(held, positions, strict=True)) if len(positions) == len(held) else {}
    if not positions and is_stated and len(controlled) == len(keys.inputs):
        in_order = dict(zip(keys.inputs, controlled, strict=True))
    followers: dict[str, str | None] = {}
    for name in held:
        commanded = _position_in(keys.topics.get(name))
        namesakes = [state for state in positions if sensed[state] == commanded]
        # A command that names one joint says nothing of another.
        names_another = isinstance(commanded, str) and isinstance(sensed.get(in_order.get(name, "")), str)
        if namesakes:
            followers[name] = namesakes[0]
        elif names_another:
            followers[name] = None
        else:
            followers[name] = in_order.get(name)
    return followers


def _default(keys: SubsystemKeys, name: str, positions: list[str]) -> str | None:
    """`hold` for a command that is a position. A forward controller's array shows that only in its topic's name."""
    source = keys.topics.get(name)
    if source is None or keys.vehicle:
        return None
    is_forwarded = bool(positions) and source.field.startswith("data") and "position" in source.topic.lower()
    return HOLD if is_forwarded or _position_in(source) is not None else None


def _position_in(source: Source | None) -> str | int | None:
    """The joint, index or axis whose position a field holds, if it holds one."""
    if source is None:
        return None
    *before, last = parse_field(source.field)
    if last.attribute in _POSITION_FIELDS:
        return "" if last.entry is None else last.entry
    return last.attribute if before and before[-1].attribute in _POSITION_FIELDS else None

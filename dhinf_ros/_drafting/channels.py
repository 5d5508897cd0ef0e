"""What logs hold before any network file says what it means, and a guess at each channel's role."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from enum import Enum
from fnmatch import fnmatchcase
from functools import cached_property

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._errors import BadInput, listing
from dhinf_ros._logs.tables.headings import split_unit, words_of
from dhinf_ros._logs.time.resampling import Series, finite, period_of
from dhinf_ros._network.schema import Source

_COMMAND_WORDS = "cmd command commands input u pwm duty mv"
_OF_A_CONTROLLER = re.compile(r"^output\.|^dof_states\[.*\]\.output$")  # what ros2_control's controllers command
_FEWEST_TO_COUNT = 10
_COMMAND_TYPES = (
    "geometry_msgs/msg/Twist",
    "ackermann_msgs/msg/AckermannDrive",
    "ackermann_msgs/msg/AckermannDriveStamped",
)
_TRAJECTORY = "trajectory_msgs/msg/JointTrajectory"
_OF_A_TRAJECTORY = ("points[0].positions[", "points[0].velocities[", "points[0].effort[")


@dataclass(frozen=True, eq=False)
class Channel:
    """One number that was logged over time.

    Attributes:
        label: a column's heading, or a topic and field. Patterns are matched against this.
        owner: the prefix, namespace or joint that its name puts it under; empty if there is none.
        name: the rest of its name.
        series: its values, with times in seconds on the log's clock.
        heading: where it is in a table; None in a bag.
        source: where it is in a bag; None in a table.
    """

    label: str
    owner: str
    name: str
    series: Series
    heading: str | None = None
    source: Source | None = None

    @cached_property
    def known(self) -> Array:
        """Its finite values, of which there is one at least."""
        return finite(self.series.values)

    @cached_property
    def varies(self) -> bool:
        """Whether it changes by more than rounding."""
        low = float(self.known.min())
        high = float(self.known.max())
        return high - low > 1e-12 * max(1e-3, abs(low), abs(high))

    @cached_property
    def period(self) -> float:
        """The ordinary time between its values; NaN if it has only one."""
        has_value = np.isfinite(self.series.values) & np.isfinite(self.series.time)
        return period_of(np.sort(self.series.time[has_value]))


@dataclass
class Inventory:
    """The content of some logs.

    Attributes:
        channels: in the order of the logs.
        unusable: for each column or topic that gives no channel, why not.
        clocks: where the times came from, in words.
        log_keys: the settings under `log` that the draft needs, each with the reason for it.
        timed: False if the rows have no times in seconds.
        unit_assumed: whether a time column names no unit, and was taken to be in seconds.
        notes: warnings.
    """

    channels: list[Channel] = field(default_factory=list)
    unusable: dict[str, str] = field(default_factory=dict)
    clocks: list[str] = field(default_factory=list)
    log_keys: dict[str, tuple[object, str]] = field(default_factory=dict)
    timed: bool = True
    unit_assumed: bool = False
    notes: list[str] = field(default_factory=list)


class Role(Enum):
    """What a channel is to the network. The value is the word for it."""

    INPUT = "input"
    OUTPUT = "output"
    EXOGENOUS = "exogenous"
    UNUSED = "not used"


# The first row that has one of a name's words decides, so `heater_temp` is an output and `speed_cmd` an input.
_WORDS = [
    (Role.INPUT, _COMMAND_WORDS),
    (Role.UNUSED, "set setpoint sp ref reference target desired goal error err id seq time status mode flag"),
    (
        Role.EXOGENOUS,
        "outdoor outside ambient amb tamb ext text exterior weather solar sol ghi irradiance wind disturbance",
    ),
    (Role.OUTPUT, "temp temperature level position pos speed velocity vel angle pressure output measured sensor"),
    (Role.INPUT, "heat heater heating cooling pump valve fan force torque tau effort thrust throttle voltage"),
    (Role.INPUT, "power wh kwh control actuator"),
]


def roles_of(channels: Sequence[Channel], inputs: Sequence[str], outputs: Sequence[str]) -> dict[Channel, Role]:
    """Each channel's role. The shell patterns `inputs` and `outputs`, where given, replace the guess for that role."""
    roles = {channel: _by_name(channel) for channel in channels} | _of_trajectories(channels)
    for role in (Role.INPUT, Role.OUTPUT):
        # A joint's effort and /tf mostly repeat what other topics say, so they are the last resort.
        if role not in (roles[channel] for channel in channels):
            roles |= {channel: role for channel in channels if channel.varies and _reserve(channel) is role}
    roles |= dict.fromkeys(_repeats(roles), Role.UNUSED)
    if Role.INPUT not in roles.values() and not inputs:
        roles |= {channel: Role.INPUT for channel in channels if roles[channel] is Role.OUTPUT and _steps(channel)}

    stated_inputs = _matching(channels, inputs, "--inputs")
    stated_outputs = _matching(channels, outputs, "--outputs")
    if both := [channel.label for channel in stated_inputs if channel in stated_outputs]:
        raise BadInput(f"--inputs and --outputs both match {listing(both)}")
    for channel, role in roles.items():
        if inputs and role is Role.INPUT:
            role = _if_not_controlled(channel)
        roles[channel] = Role.UNUSED if outputs and role is Role.OUTPUT else role
    return roles | dict.fromkeys(stated_inputs, Role.INPUT) | dict.fromkeys(stated_outputs, Role.OUTPUT)


def _of_trajectories(channels: Sequence[Channel]) -> dict[Channel, Role]:
    """A JointTrajectory commands the first point's positions, or else its velocities, or else its efforts."""
    sources = {one: one.source for one in channels if one.source and one.source.type == _TRAJECTORY}
    roles = dict.fromkeys(sources, Role.UNUSED)
    for topic in {source.topic for source in sources.values()}:
        fields = {one: source.field for one, source in sources.items() if source.topic == topic}
        arrays = ([one for one in fields if fields[one].startswith(array)] for array in _OF_A_TRAJECTORY)
        commands = next((array for array in arrays if any(one.varies for one in array)), [])
        roles |= {one: Role.INPUT for one in commands if one.varies}
    return roles


def _repeats(roles: dict[Channel, Role]) -> list[Channel]:
    """A bag's channels that say just what an earlier one does, as a joint's state does on each controller's topic."""
    first: dict[tuple[str, Role, bytes], Channel] = {}
    used = [one for one, role in roles.items() if role is not Role.UNUSED and one.source and one.owner and one.varies]
    return [one for one in used if first.setdefault((one.owner, roles[one], one.known.tobytes()), one) is not one]


def _by_name(channel: Channel) -> Role:
    if _reserve(channel) is not None or _counts(channel):
        return Role.UNUSED
    words = words_of(channel.name)
    role = next((role for role, known in _WORDS if set(words) & set(known.split())), Role.OUTPUT)
    is_command = channel.source and (
        channel.source.type in _COMMAND_TYPES or _OF_A_CONTROLLER.search(channel.source.field)
    )
    if re.fullmatch(r"[QF]_?\d*", channel.name) or is_command:
        role = Role.INPUT
    if role is Role.INPUT:  # one that never moves is kept, so that `check` can say so
        return Role.UNUSED if _is_idle_axis(channel) else role
    return role if channel.varies else Role.UNUSED


def _counts(channel: Channel) -> bool:
    """Whether it numbers the rows, as the index that pandas saves does. A second run or a gap may break the count."""
    steps = np.diff(channel.known)
    rises_by_one = len(steps) > _FEWEST_TO_COUNT and bool(np.mean(steps == 1) > 0.9)
    return rises_by_one or channel.name.startswith("Unnamed: ")


def _if_not_controlled(channel: Channel) -> Role:
    """What seemed an input, but is none: someone else's command, or a measurement such as a valve's opening."""
    if not channel.varies:
        return Role.UNUSED
    is_command = set(words_of(channel.name)) & set(_COMMAND_WORDS.split())
    return Role.EXOGENOUS if is_command or _steps(channel) else Role.OUTPUT


def _reserve(channel: Channel) -> Role | None:
    field = channel.source.field if channel.source else ""
    if field.startswith("transforms["):
        return Role.OUTPUT
    is_measured_effort = field.startswith("effort[") and not {"cmd", "command", "commands"} & {*words_of(channel.label)}
    return Role.INPUT if is_measured_effort else None


def _is_idle_axis(channel: Channel) -> bool:
    """Whether it is a field that its message has only because of its type, such as a ground robot's `linear.z`."""
    return channel.source is not None and not channel.varies and not channel.source.field.startswith("data")


def _steps(channel: Channel) -> bool:
    """Whether it is held and then jumps, as a command does. A coarse sensor is held too, but moves by a little."""
    changes = np.abs(np.diff(channel.known))
    jumps = changes[changes > 0]
    return bool(0 < len(jumps) < 0.5 * len(changes) and np.median(jumps) > 0.1 * np.ptp(channel.known))


def _matching(channels: Sequence[Channel], patterns: Sequence[str], flag: str) -> list[Channel]:
    matched: list[Channel] = []
    for pattern in patterns:
        found = [channel for channel in channels if _matches(channel, pattern, str)]
        found = found or [channel for channel in channels if _matches(channel, pattern, str.casefold)]
        if not found:
            raise BadInput(f"{flag}: '{pattern}' matches none of {listing((one.label for one in channels), 30)}")
        matched += [channel for channel in found if not _is_idle_axis(channel)] or found
    return matched


def _matches(channel: Channel, pattern: str, form: Callable[[str], str]) -> bool:
    names = [channel.label, split_unit(channel.label)[0], channel.heading or channel.label]
    if channel.source:
        names += [channel.source.topic, channel.source.topic.lstrip("/"), channel.source.field]
    return any(form(name) == form(pattern) or fnmatchcase(form(name), form(pattern)) for name in names)

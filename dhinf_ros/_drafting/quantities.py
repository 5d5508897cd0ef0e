"""What kind of quantity a channel is, as far as its name, its unit and its message tell."""

import re
from enum import Enum, auto

from dhinf_ros._drafting.channels import Channel
from dhinf_ros._logs.tables.headings import split_unit, words_of

_DRIVES = {
    *("speed", "velocity", "velocities", "vel", "vx", "vy", "vz", "omega", "rpm"),
    *("force", "torque", "tau", "effort", "thrust", "throttle"),
    *("power", "kw", "wh", "kwh", "voltage", "pwm", "duty"),
}
_PERHAPS_DRIVES = {"v", "w", "current"}  # not in `current_position`, or in a namespace such as `arm_v2`
_MACHINES = {"heat", "heater", "heating", "pump", "fan"}
_RATES = {"flow", "rate", "dot", "qdot", "dq", "accel", "acceleration", "accelerations"}
_POSITIONS = {"position", "positions", "pos", "angle"}
_LEVELS = {"temp", "temperature", "t", "level", "pressure", "valve", "damper"}
_SET_POINTS = {"setpoint", "sp"}
_UNITS_OF_POWER = {"kw", "wh", "kwh"}
_UNIT_OF_A_DRIVE = re.compile(r"(m|cm|mm|rad|deg|°)/s|km/h|k?N|N.?m|[VW]|kWh?|Wh|(?i:rpm)")
_TWIST_FIELD = re.compile(r"(linear|angular)\.[xyz]$")


class Quantity(Enum):
    """What a name says."""

    DRIVE = auto()  # a speed, a force or a power, which is off at 0
    DRIVE_LIKE = auto()  # it may keep a plant going, but 0 need not be off: a flow, or a heater's set point
    MOTOR = auto()  # a motor's, which is a drive unless the motor is a servo
    POSITION = auto()
    OTHER = auto()


def quantity_of(channel: Channel) -> Quantity:
    """What the channel's own name says, or else the nearest part of its prefix or topic that says anything."""
    own = words_of(channel.name)
    is_twist = channel.source and _TWIST_FIELD.search(channel.source.field)
    unit = "" if channel.source else split_unit(channel.label)[1]
    ends_in_unit = _UNITS_OF_POWER.intersection(own[-1:])  # then the T of `T05_Wh` is no temperature
    if is_twist or ends_in_unit or _UNIT_OF_A_DRIVE.fullmatch(unit) or re.fullmatch(r"[QF]_?\d*", channel.name):
        return Quantity.DRIVE
    is_set_point = bool(_SET_POINTS.intersection(own))
    outer = [set(words_of(part)) - _PERHAPS_DRIVES for part in reversed(channel.label.split("/"))]
    said = (_said_by(words, is_set_point) for words in (set(own), *outer))
    return next(filter(None, said), Quantity.OTHER)


def _said_by(words: set[str], is_set_point: bool) -> Quantity | None:
    if words & _POSITIONS:
        return Quantity.DRIVE_LIKE if words & (_DRIVES | _RATES) else Quantity.POSITION
    if words & _LEVELS:
        return Quantity.DRIVE_LIKE if words & (_DRIVES | _RATES | _MACHINES) else Quantity.OTHER
    if words & (_DRIVES | _PERHAPS_DRIVES):
        return Quantity.DRIVE
    if words & _MACHINES:
        return Quantity.DRIVE_LIKE if is_set_point else Quantity.DRIVE
    if words & _RATES:
        return Quantity.DRIVE_LIKE
    return Quantity.MOTOR if "motor" in words and not is_set_point else None

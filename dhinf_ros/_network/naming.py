"""The ROS names of a network. A subsystem's name is any text, so it never goes into a topic as it is."""

import re
import zlib

PREFIX = "dhinf"
RUN_TOPIC = f"{PREFIX}/run"
CHANGE_TOPIC = f"{PREFIX}/proposal"
TRAJECTORY_TOPIC = f"{PREFIX}/trajectory"
RESULT_TOPIC = f"{PREFIX}/result"
DIAGNOSTICS_TOPIC = "/diagnostics"
NODE_PREFIX = f"{PREFIX}_"
RECORDER_PREFIX = f"{NODE_PREFIX}recorder_"
PLANT_NODE = f"{NODE_PREFIX}plant"
PLAYER_NODE = f"{NODE_PREFIX}player"
OPERATOR_LABEL = f"{PREFIX}:"
"""Starts the `frame_id` of an operator's request. A JSON list follows: its token, and all who take it together."""
USUAL_FRAME = "odom"
"""That of a vehicle whose odometry names none."""
_PLAIN = re.compile(r"[A-Za-z](_?[A-Za-z0-9])*")


def token(name: str) -> str:
    """A subsystem's name as one part of a ROS name: itself if it is plain, else its letters and a hash."""
    if len(name) <= 60 and _PLAIN.fullmatch(name):
        return name
    letters = "".join(re.findall(r"[A-Za-z0-9]", name))[:30]
    return f"s{letters}_{zlib.crc32(name.encode()):08x}"


def topic(name: str, what: str) -> str:
    """A subsystem's topic or service, relative to the namespace."""
    return f"{PREFIX}/{token(name)}/{what}"


def hardware_id_prefix(namespace: str) -> str:
    """What starts the `hardware_id` in the diagnostics of every node in this namespace."""
    return f"dhinf_ros {namespace} "


def subsystem_node(name: str) -> str:
    """The name of a subsystem's node."""
    return NODE_PREFIX + token(name)


def recorder_node(first_subsystem: str) -> str:
    """The name of a machine's recorder, after the first subsystem on that machine."""
    return RECORDER_PREFIX + token(first_subsystem)

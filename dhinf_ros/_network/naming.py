"""The ROS names of a network. A subsystem's name is any text, so it never goes into a topic as it is."""

import json
import re
import zlib
from collections.abc import Sequence

PREFIX = "dhinf"
RUN_TOPIC = f"{PREFIX}/run"
GAPS_TOPIC = f"{PREFIX}/gaps"
CHANGE_TOPIC = f"{PREFIX}/proposal"
TRAJECTORY_TOPIC = f"{PREFIX}/trajectory"
PROGRESS_TOPIC = f"{PREFIX}/progress"
JOINTS_ACTION = f"{PREFIX}/follow_joint_trajectory"
RESULT_TOPIC = f"{PREFIX}/result"
DIAGNOSTICS_TOPIC = "/diagnostics"
NODE_PREFIX = f"{PREFIX}_"
RECORDER_PREFIX = f"{NODE_PREFIX}recorder_"
PLANT_NODE = f"{NODE_PREFIX}plant"
PLAYER_NODE = f"{NODE_PREFIX}player"
OPERATOR_LABEL = f"{PREFIX}:"
"""Starts the `frame_id` of an operator's request. A JSON list follows: its token, and all who take it together."""
AWAITED = "awaited:"
"""Starts the token of a request whose sender waits for the end of its move."""
WITHDRAWN = "withdrawn:"
"""Starts that of a hold which is only for the nodes that are on the move of the token that follows."""
USUAL_FRAME, USUAL_BASE = "odom", "base_link"
"""Those of a vehicle whose odometry names none."""
UNKNOWN_FRAME = "it is in the frame"
"""Starts the refusal of a request that cannot be placed on the floor."""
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


def operator_label(own: str, members: Sequence[str], frame: str = "") -> str:
    """The `frame_id` of an operator's request with the token `own`. Any `frame` of its poses comes after the list."""
    return OPERATOR_LABEL + json.dumps([own, *members]) + frame


def hardware_id_prefix(namespace: str) -> str:
    """What starts the `hardware_id` in the diagnostics of every node in this namespace."""
    return f"dhinf_ros {namespace} "


def subsystem_node(name: str) -> str:
    """The name of a subsystem's node."""
    return NODE_PREFIX + token(name)


def recorder_node(first_subsystem: str) -> str:
    """The name of a machine's recorder, after the first subsystem on that machine."""
    return RECORDER_PREFIX + token(first_subsystem)

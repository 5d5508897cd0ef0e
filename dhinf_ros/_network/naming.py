"""The ROS names of a network. A subsystem's name is any text, so it never goes into a topic as it is."""

import re
import zlib

PREFIX = "dhinf"
RUN_TOPIC = f"{PREFIX}/run"
RESULT_TOPIC = f"{PREFIX}/result"
DIAGNOSTICS_TOPIC = "/diagnostics"
_PLAIN = re.compile(r"[A-Za-z](_?[A-Za-z0-9])*")


def token(name: str) -> str:
    if len(name) <= 60 and _PLAIN.fullmatch(name):
        return name
    letters = "".join(re.findall(r"[A-Za-z0-9]", name))[:30]
    return f"s{letters}_{zlib.crc32(name.encode()):08x}"


def topic(name: str, what: str) -> str:
    return f"{PREFIX}/{token(name)}/{what}"

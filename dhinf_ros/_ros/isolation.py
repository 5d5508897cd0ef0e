"""What keeps one run apart from the others and from real robots: its folder, its domain and its discovery range."""

import fcntl
import importlib.metadata
import os
import random
import shutil
import tempfile
from pathlib import Path
from typing import IO

from dhinf_ros._errors import BadInput, DhinfError
from dhinf_ros._files import write_text

_OUTPUTS = ("bag", "summary.json", "report.html", "run.json")
# Localhost discovery tries 32 ports by default, and later processes are silently never found.
_FOUND_BY_DEFAULT = 30
_PROFILE = """<?xml version="1.0" encoding="UTF-8"?>
<profiles xmlns="http://www.eprosima.com">
  <transport_descriptors><transport_descriptor>
    <transport_id>many</transport_id><type>UDPv4</type><maxInitialPeersRange>{peers}</maxInitialPeersRange>
    <interfaceWhiteList><address>127.0.0.1</address></interfaceWhiteList>
  </transport_descriptor></transport_descriptors>
  <participant profile_name="many" is_default_profile="true"><rtps>
    <userTransports><transport_id>many</transport_id></userTransports>
  </rtps></participant>
</profiles>
"""


def _try_lock(path: Path) -> IO[str] | None:
    lock = path.open("a")
    try:
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError:
        lock.close()
        return None
    return lock


def claim_folder(out: Path) -> IO[str]:
    """An earlier run's outputs move to earlier/N. Its controller.json stays until a new one is certified."""
    try:
        out.mkdir(parents=True, exist_ok=True)
        if (lock := _try_lock(out / ".lock")) is None:
            raise BadInput(f"out: another run is writing to {out}; give each run a folder of its own")
        if present := [out / name for name in _OUTPUTS if (out / name).exists()]:
            archive = next(folder for n in range(1, 10**9) if not (folder := out / "earlier" / str(n)).exists())
            archive.mkdir(parents=True)
            for path in present:
                path.rename(archive / path.name)
            if (out / "controller.json").is_file():
                shutil.copy(out / "controller.json", archive)
    except OSError as error:
        raise BadInput(f"out: {out} cannot be used as a folder ({error.strerror})") from None
    return lock


def claim_domain(locks: list[IO[str]]) -> int:
    """A domain that is neither the user's nor that of another simulation of theirs."""
    for domain in random.SystemRandom().sample(range(50, 101), 51):
        path = Path(tempfile.gettempdir()) / f"dhinf_ros_{os.getuid()}_domain_{domain}.lock"
        if str(domain) != os.environ.get("ROS_DOMAIN_ID") and (lock := _try_lock(path)):
            locks.append(lock)
            return domain
    raise DhinfError("every ROS domain from 50 to 100 is used by another simulation")


def local_discovery(folder: Path, processes: int) -> dict[str, str]:
    """The environment that keeps a simulation on this machine, whatever the user's own says."""
    environment = {"ROS_AUTOMATIC_DISCOVERY_RANGE": "LOCALHOST", "ROS_STATIC_PEERS": "", "ROS_DISCOVERY_SERVER": ""}
    if os.environ.get("ROS_DISTRO") == "humble":
        environment["ROS_LOCALHOST_ONLY"] = "1"
    if processes <= _FOUND_BY_DEFAULT:
        return environment
    write_text(folder / ".fastdds.xml", _PROFILE.format(peers=processes + 8))
    older = os.environ.get("ROS_DISTRO") in ("humble", "iron", "jazzy") or any(
        importlib.metadata.distributions(name="ros-jazzy-rclpy")
    )
    return environment | {f"{'FASTRTPS' if older else 'FASTDDS'}_DEFAULT_PROFILES_FILE": str(folder / ".fastdds.xml")}

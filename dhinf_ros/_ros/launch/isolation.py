"""What keeps a simulation apart from other runs and from real robots: its domain and its discovery settings.

A simulation of many processes also gets a Fast DDS profile that shortens its start. It sends no descriptions of types,
keeps messages off shared memory, and asks for large receive buffers, which Linux cuts to `net.core.rmem_max`.
"""

import importlib.metadata
import os
import random
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import IO

from dhinf_ros._errors import DhinfError
from dhinf_ros._files import write_text
from dhinf_ros._ros.record.folder import try_lock

# Any of these can name a peer, a server or a transport, which would then get the simulation's packets.
_MIDDLEWARE_SETTINGS = (
    "FASTDDS_",
    "FASTRTPS_",
    "RMW_FASTRTPS_",
    "CYCLONEDDS_",
    "ZENOH_",
    "NDDS_DISCOVERY_PEERS",
    "NDDS_QOS_PROFILES",
    "RMW_CONNEXT_INITIAL_PEERS",
    "ROS2_EASY_MODE",
    "ROS_DISCOVERY_SERVER",
    "ROS_SUPER_CLIENT",
    "ROS_STATIC_PEERS",
    "ROS_LOCALHOST_ONLY",
)
# Localhost discovery tries 32 ports by default, and later processes are silently never found.
_FOUND_BY_DEFAULT = 30
# So many processes discover each other by millions of packets, and repeat each one that a full buffer drops.
# Most carry descriptions of types, which ROS does not need. Linux cuts the buffer to what it allows.
# The locator keeps messages off shared memory, whose ports fail to open when processes wait long for a core.
_PROFILE = """<?xml version="1.0" encoding="UTF-8"?>
<profiles xmlns="http://www.eprosima.com">
  <transport_descriptors><transport_descriptor>
    <transport_id>many</transport_id><type>UDPv4</type><maxInitialPeersRange>{peers}</maxInitialPeersRange>
    <receiveBufferSize>4194304</receiveBufferSize>
    <interfaceWhiteList><address>127.0.0.1</address></interfaceWhiteList>
  </transport_descriptor></transport_descriptors>
  <participant profile_name="many" is_default_profile="true"><rtps>
    <userTransports><transport_id>many</transport_id></userTransports>
    <defaultUnicastLocatorList>
      <locator><udpv4><address>127.0.0.1</address></udpv4></locator>
    </defaultUnicastLocatorList>
    <propertiesPolicy><properties>
      <property><name>fastdds.type_propagation</name><value>disabled</value></property>
    </properties></propertiesPolicy>
  </rtps></participant>
</profiles>
"""


def claim_domain(locks: list[IO[str]]) -> int:
    """A domain that is neither the user's nor that of another simulation of theirs."""
    for domain in random.SystemRandom().sample(range(50, 101), 51):
        path = Path(tempfile.gettempdir()) / f"dhinf_ros_{os.getuid()}_domain_{domain}.lock"
        if str(domain) != os.environ.get("ROS_DOMAIN_ID") and (lock := try_lock(path)):
            locks.append(lock)
            return domain
    raise DhinfError("every ROS domain from 50 to 100 is used by another simulation")


def isolated(environment: Mapping[str, str], folder: Path, processes: int) -> dict[str, str]:
    """This environment, changed so that a simulation stays on this machine whatever the user's settings say."""
    kept = {name: value for name, value in environment.items() if not name.startswith(_MIDDLEWARE_SETTINGS)}
    kept["ROS_AUTOMATIC_DISCOVERY_RANGE"] = "LOCALHOST"
    kept["SKIP_DEFAULT_XML_FILE"] = "1"  # else Fast DDS reads a profile that lies in the working folder
    distribution = environment.get("ROS_DISTRO")
    if distribution == "humble":
        kept["ROS_LOCALHOST_ONLY"] = "1"
    if processes > _FOUND_BY_DEFAULT:
        profile = folder / ".fastdds.xml"
        write_text(profile, _PROFILE.format(peers=processes + 8))
        jazzy_wheels = any(importlib.metadata.distributions(name="ros-jazzy-rclpy"))
        older = jazzy_wheels or distribution in ("humble", "iron", "jazzy")
        kept["FASTRTPS_DEFAULT_PROFILES_FILE" if older else "FASTDDS_DEFAULT_PROFILES_FILE"] = str(profile)
    return kept

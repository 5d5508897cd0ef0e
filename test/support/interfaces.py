"""Builds the types of tf, ros2_control and nav2 from the definitions in test/interfaces, as they have no wheels."""

import fcntl
import hashlib
import shutil
import subprocess
import sys
from pathlib import Path

SOURCES = Path(__file__).parents[1] / "interfaces"
NEEDS = {
    "tf2_msgs": ["geometry_msgs"],
    "control_msgs": ["builtin_interfaces", "std_msgs", "trajectory_msgs"],
    "nav2_msgs": ["nav_msgs"],
}


def built_prefix():
    """The prefix that holds them, beside this Python's. They are built once for each state of the definitions."""
    texts = b"".join(file.read_bytes() for file in sorted(SOURCES.rglob("*.*")))
    prefix = Path(sys.prefix, f"interfaces-{hashlib.sha256(texts).hexdigest()[:8]}")
    prefix.mkdir(exist_ok=True)
    with (prefix / "lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        for package in NEEDS:
            if not (prefix / "share" / package / "package.xml").exists():
                _build(package, prefix)
    return prefix


def _build(package, prefix):
    source, build = prefix / "source" / package, prefix / "build" / package
    shutil.copytree(SOURCES / package, source, dirs_exist_ok=True)
    shutil.copy(SOURCES / "CMakeLists.txt", source)
    (source / "package.xml").write_text((SOURCES / "package.xml.in").read_text().replace("PACKAGE", package))
    options = {
        "PACKAGE": package,
        "NEEDS": ";".join(NEEDS[package]),
        "BUILD_TESTING": "OFF",
        "CMAKE_INSTALL_PREFIX": prefix,
        "CMAKE_INSTALL_RPATH": prefix / "lib",
        "CMAKE_PREFIX_PATH": sys.prefix,
        "Python3_EXECUTABLE": sys.executable,
    }
    configure = ["cmake", "-S", source, "-B", build, *(f"-D{key}={value}" for key, value in options.items())]
    for command in (configure, ["cmake", "--build", build, "--target", "install"]):
        done = subprocess.run(["env", f"AMENT_PREFIX_PATH={sys.prefix}", *command], capture_output=True, text=True)
        assert not done.returncode, done.stdout[-3000:] + done.stderr[-3000:]

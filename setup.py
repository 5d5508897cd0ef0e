import re
from pathlib import Path

from setuptools import find_packages, setup

NAME = "dhinf_ros"
VERSION = re.findall(r'__version__ = "(.+)"', Path(NAME, "__init__.py").read_text())[0]
# `colcon build --symlink-install` runs a link to this file in a folder that has no README.
README = Path(__file__).resolve().with_name("README.md")
MESSAGE_PACKAGES = (
    "diagnostic-msgs",
    "geometry-msgs",
    "nav-msgs",
    "sensor-msgs",
    "std-msgs",
    "std-srvs",
    "trajectory-msgs",
)
# The tests build the types of tf, ros2_control and nav2 with these.
INTERFACE_BUILDERS = (
    "ament-cmake",
    "ament-cmake-include-directories",
    "ament-cmake-ros-core",
    "ament-package",
    "rosidl-core-generators",
    "rosidl-default-generators",
)


def files(folder: Path, pattern: str) -> tuple[str, list[str]]:
    return f"share/{NAME}/{folder.as_posix()}", sorted(map(str, folder.glob(pattern)))


setup(
    name=NAME,
    version=VERSION,
    description="Certified distributed H-infinity control from noisy logs, on ROS 2",
    long_description=README.read_text(encoding="utf-8"),
    long_description_content_type="text/markdown",
    license="Apache-2.0",
    python_requires=">=3.10",
    packages=find_packages(include=[NAME, f"{NAME}.*"]),
    package_data={NAME: ["py.typed", "_ros/*.xml"]},
    data_files=[
        ("share/ament_index/resource_index/packages", [f"resource/{NAME}"]),
        (f"share/{NAME}", ["package.xml"]),
        (f"lib/{NAME}", ["scripts/dhinf"]),
        files(Path("launch"), "*.launch.py"),
        *(files(folder, "*.yaml") for folder in sorted(Path("config").iterdir())),
    ],
    entry_points={"console_scripts": [f"dhinf = {NAME}._cli.start:start"]},
    install_requires=[
        "clarabel>=0.9",
        "click>=8.1",
        "control>=0.10.2",
        "cvxpy>=1.5",
        "daqp>=0.12.1",
        "lz4>=4",
        "matplotlib>=3.10",
        "mcap>=1.5",
        "numpy>=1.24",
        "pandas>=2.0",
        "pydantic>=2.7",
        "pyyaml>=6",
        "rich>=13",
        "rosbags>=0.11.6",
        "scipy>=1.10",
        "scs>=3.2.5",
        "threadpoolctl>=3",
        "tqdm>=4.60",
        "webencodings>=0.5.1",
        "zstandard>=0.21",
    ],
    extras_require={
        # For machines without ROS. A user who has ROS must not get a second copy.
        "ros": ["ros-rclpy[fastrtps]", *(f"ros-{package}" for package in MESSAGE_PACKAGES)],
        "jazzy": ["ros-jazzy-rclpy[fastrtps]", *(f"ros-jazzy-{package}" for package in MESSAGE_PACKAGES)],
        "formats": ["h5py>=3.8", "openpyxl>=3.1", "pyarrow>=12"],
        "bench": ["andes", "osqp", "rotorpy", "tep-studio"],
        "dev": [
            "catkin-pkg",
            "cmake",
            "colcon-core",
            "colcon-ros",
            "colcon-recursive-crawl",
            "mujoco",
            "mypy",
            "pytest",
            "pytest-timeout",
            "pytest-xdist",
            *(f"ros-{package}" for package in INTERFACE_BUILDERS),
            "ruff",
            "tclab",
            "types-PyYAML",
        ],
    },
)

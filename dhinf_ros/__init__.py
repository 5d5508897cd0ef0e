"""Certified distributed H-infinity control from noisy logs.

The names in `__all__` are the whole public API; docs/python.md describes them. They load on first
use, so importing this package is instant and needs no ROS.

In the examples, `dh` is this package and `np` is numpy. `network` has two subsystems, a and b, each with the state t
and the input q. `plant` is their true `StateSpace`, and `log` is `dh.simulate(network, plant)`.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from dhinf_ros._api import *  # noqa: F403

__version__ = "0.1.0"
__all__ = [
    "Analysis",
    "Assessment",
    "BadInput",
    "ConsistencySet",
    "Controller",
    "DhinfError",
    "Log",
    "Network",
    "NoCertificate",
    "Runner",
    "SolverFailed",
    "analyze",
    "consistency_set",
    "load_controller",
    "load_network",
    "log_from_arrays",
    "read_log",
    "simulate",
    "synthesize",
    "synthesize_from_model",
]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'dhinf_ros' has no attribute '{name}'")
    return getattr(import_module("dhinf_ros._api"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]

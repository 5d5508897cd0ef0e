"""A network as one subsystem, for the paper's unstructured analysis."""

from typing import Any

import numpy as np

from dhinf_ros._arrays import diagonal
from dhinf_ros._data.transitions import Log
from dhinf_ros._errors import BadInput
from dhinf_ros._network.loading import load_network
from dhinf_ros._network.model import Network, Signal

LUMPED = "network"


def lumped(network: Network, log: Log) -> tuple[Network, Log]:
    subsystems = list(network.subsystems.values())
    if len({own.keys.input_delay for own in subsystems}) > 1:
        raise BadInput("a lumped model needs the same input_delay in every subsystem")

    def signals(kind: str) -> list[Signal]:
        return [(name, signal) for name, own in network.subsystems.items() for signal in getattr(own.keys, kind)]

    # Subsystems may share an exogenous signal, which must be one regressor here.
    exogenous = list({log.of([signal]).tobytes(): signal for signal in signals("exogenous")}.values())
    groups = {"states": signals("states"), "inputs": signals("inputs"), "exogenous": exogenous}
    keys: dict[str, Any] = {kind: ["/".join(signal) for signal in group] for kind, group in groups.items()} | {
        "measured": diagonal(*(own.structure.C for own in subsystems)),
        "feedthrough": diagonal(*(own.structure.D for own in subsystems)),
        "memory": "auto" if any(own.order is None for own in subsystems) else max(own.order or 0 for own in subsystems),
        "offset": any(own.offset for own in subsystems),
        "operating_point": {
            f"{name}/{signal}": value
            for name, own in network.subsystems.items()
            for signal, value in own.keys.operating_point.items()
        },
    }
    if any("input_delay" in own.keys.model_fields_set for own in subsystems):
        keys["input_delay"] = subsystems[0].keys.input_delay
    whole = load_network({"sample_time": network.sample_time, "noise": _noise(network), "subsystems": {LUMPED: keys}})
    return whole, Log(
        whole.signals, log.of([signal for group in groups.values() for signal in group]), log.links, log.notes
    )


def _noise(network: Network) -> dict[str, Any]:
    """Bounds on each subsystem's noise give the whole vector the root of their summed squares."""
    noises = [own.noise for own in network.subsystems.values()]
    first = noises[0]
    if len(noises) == 1 or (all(noise == first for noise in noises) and (first.joint or first.estimated)):
        return first.model_dump(exclude_unset=True)
    if any(noise.model not in ("energy", "per_sample") for noise in noises):
        raise BadInput("a lumped model needs energy or per_sample bounds in every subsystem, or one common estimate")
    return {
        "model": "per_sample" if all(noise.model == "per_sample" for noise in noises) else "energy",
        "bound": np.linalg.norm([noise.bound for noise in noises]),
        "sensor_error": np.linalg.norm([noise.sensor_error for noise in noises]),
    }

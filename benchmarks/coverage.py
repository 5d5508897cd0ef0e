"""How often the `estimate` sets hold the true network."""

from collections.abc import Iterator
from pathlib import Path

import dhinf_ros as dh
from dhinf_ros._network.model import Network
from dhinf_ros._network.plant import load_plant
from dhinf_ros._simulation import examples

RUNS = 300
_LOOP = {"baseline": {"gains": {"u": {"x": -0.4}}}, "excitation": {"kind": "gaussian", "amplitude": 0.5}}
_CASES = {
    "white": ({}, {}),
    "coloured": ({"correlation": 0.7}, {}),
    "sensor noise": ({"bound": 0.1, "sensor_error": 0.6}, {}),
    "closed loop, white": ({}, _LOOP),
    "closed loop, coloured": ({"correlation": 0.7}, _LOOP),
    "closed loop, sensor noise": ({"bound": 0.1, "sensor_error": 0.6}, _LOOP),
}


def _covered(network: Network, plant: dict[str, object], log: dh.Log) -> bool:
    true = load_plant(plant, network.structures)
    return all(
        dh.consistency_set(network, log, name).contains(true[name].local_model(network.structures, name))
        for name in true
    )


def coverage(folder: Path) -> Iterator[str]:
    yield "| noise | N = 100, ignore | N = 100, widen | N = 1,000, ignore | N = 1,000, widen |"
    for label, (noise, keys) in _CASES.items():
        content, plant = examples.three()
        for name in plant:
            plant[name]["noise"] = {"kind": "gaussian", "bound": 0.3} | noise
            content["subsystems"][name] |= keys
        networks = [dh.load_network(content | {"noise": {"correlated": choice}}) for choice in ("ignore", "widen")]
        shares = []
        for samples in (100, 1000):
            logs = [dh.simulate(networks[0], plant, samples=samples, seed=seed) for seed in range(RUNS)]
            shares += [sum(_covered(network, plant, log) for log in logs) / RUNS for network in networks]
        yield f"| {label} | " + " | ".join(f"{100 * share:.1f}%" for share in shares) + " |"

"""Example networks, each as the content of a network file and of a plant file. docs/examples.md has the sources."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import yaml

from dhinf_ros._arrays import Array
from dhinf_ros._errors import BadInput
from dhinf_ros._network.loading import plain
from dhinf_ros._network.validation import unknown

Example = tuple[dict[str, Any], dict[str, Any]]
THREE_A = np.array([[0.5, 0.1, 0], [0.1, 0.4, 0.1], [0, 0.1, 0.6]])


def _files(sample_time: float, noise: dict[str, Any], subsystems: dict[str, Any], plant: dict[str, Any]) -> Example:
    for name, keys in subsystems.items():
        keys["neighbors"] = [other for other in plant[name]["A"] if other != name]
    return plain({"sample_time": sample_time, "noise": noise, "subsystems": subsystems}), plain(plant)


def _sampled(name: str, A: Mapping[str, Array], B: Array, sample_time: float) -> dict[str, Any]:
    """Sample one subsystem with its neighbours' states held, which keeps the graph's sparsity."""
    from scipy.linalg import expm

    n = len(B)
    flow = expm(np.block([[A[name], np.eye(n)], [np.zeros((n, 2 * n))]]) * sample_time)[:n]
    blocks = {other: flow[:, :n] if other == name else flow[:, n:] @ block for other, block in A.items()}
    return {
        "A": {other: block.round(8) + 0.0 for other, block in blocks.items()},
        "B": (flow[:, n:] @ B).round(8) + 0.0,
    }


def scalar_network(
    edges: Sequence[tuple[int, int]], size: int, sigma: float, seed: int, coupling: float = 0.1
) -> Example:
    """The random subsystems of the paper's Example 2, on any graph."""
    rng = np.random.default_rng(seed)
    plant: dict[str, Any] = {
        f"s{i + 1}": {"A": {f"s{i + 1}": [[round(rng.random(), 4)]]}, "B": [[1.0]]} for i in range(size)
    }
    for edge in edges:
        for i, j in (edge, edge[::-1]):
            plant[f"s{i + 1}"]["A"][f"s{j + 1}"] = [[round(coupling * rng.random(), 4)]]
    subsystems = {name: {"states": ["x"], "inputs": ["u"]} for name in plant}
    return _files(0.1, {"model": "energy", "bound": sigma}, subsystems, plant)


def ring(size: int = 25, sigma: float = 0.05, seed: int = 0) -> Example:
    return scalar_network([(i, (i + 1) % size) for i in range(size if size > 2 else size - 1)], size, sigma, seed)


def three(sigma: float = 0.04) -> Example:
    """The paper's Example 1, whose bound is on the whole network's noise vector."""
    plant = {
        f"s{i + 1}": {"A": {f"s{j + 1}": [[a]] for j, a in enumerate(row) if a}, "B": [[1.0]]}
        for i, row in enumerate(THREE_A)
    }
    subsystems = {name: {"states": ["x"], "inputs": ["u"]} for name in plant}
    return _files(0.1, {"model": "energy", "bound": sigma, "joint": True}, subsystems, plant)


def masses(size: int = 3) -> Example:
    """Unit masses on springs (1) and dampers (0.5), coupled by springs (1) and dampers (0.2). Euler steps of 0.1 s."""
    names = ["left", "middle", "right"] if size == 3 else [f"mass{i + 1}" for i in range(size)]
    subsystems, plant = {}, {}
    for i, name in enumerate(names):
        others = [names[j] for j in (i - 1, i + 1) if 0 <= j < size]
        own = [[1.0, 0.1], [round(-0.1 * (1 + len(others)), 4), round(0.95 - 0.02 * len(others), 4)]]
        plant[name] = {"A": {name: own} | {other: [[0.0, 0.0], [0.1, 0.02]] for other in others}, "B": [[0.0], [0.1]]}
        subsystems[name] = {
            "states": ["position", "speed"],
            "inputs": ["force"],
            "measured": ["position"],
            "sensor_weight": 0.1,
            "weights": {"position": 1.0, "force": 0.1},
        }
    return _files(0.1, {"model": "energy", "bound": 0.001}, subsystems, plant)


def quadruple_tank(minimum_phase: bool = True) -> Example:
    """Johansson's tanks, split by pump, so that the two halves couple through states only."""
    if minimum_phase:
        levels, volts, pumps, valves = (12.4, 12.7, 1.8, 1.4), 3.0, (3.33, 3.35), (0.70, 0.60)
    else:
        levels, volts, pumps, valves = (12.6, 13.0, 4.8, 4.9), 3.15, (3.14, 3.29), (0.43, 0.34)
    areas, outlets = np.array([28.0, 32, 28, 32]), np.array([0.071, 0.057, 0.071, 0.057])
    drain = outlets / areas * np.sqrt(981 / (2 * np.array(levels)))
    subsystems, plant = {}, {}
    for name, other, lower, fed, over in (("pump1", "pump2", 0, 3, 2), ("pump2", "pump1", 1, 2, 3)):
        A = {
            name: np.diag(-drain[[lower, fed]]),
            other: np.array([[0, drain[over] * areas[over] / areas[lower]], [0, 0]]),
        }
        B = pumps[lower] * np.array([[valves[lower] / areas[lower]], [(1 - valves[lower]) / areas[fed]]])
        plant[name] = _sampled(name, A, B, 5.0)
        h, upper = f"h{lower + 1}", f"h{fed + 1}"
        subsystems[name] = {
            "states": [h, upper],
            "inputs": ["voltage"],
            "weights": {h: 1.0, "voltage": 0.5},
            "operating_point": {h: levels[lower], upper: levels[fed], "voltage": volts},
            "limits": {"voltage": [0.0, 10.0]},
            "excitation": {"kind": "binary", "amplitude": 0.8, "bandwidth": 0.01},
        }
    return _files(5.0, {"model": "per_sample", "bound": 0.001}, subsystems, plant)


def power_network() -> Example:
    inertia, droop, damping = (12, 10, 8, 8, 10), (0.05, 0.0625, 0.08, 0.08, 0.05), (0.7, 0.9, 0.9, 0.7, 0.86)
    turbine, governor = (0.65, 0.4, 0.3, 0.6, 0.8), (0.1, 0.1, 0.1, 0.1, 0.15)
    ties = {(0, 1): 4, (1, 2): 2, (2, 3): 2, (1, 4): 3, (3, 4): 3}
    subsystems, plant = {}, {}
    for i in range(5):
        name, M, Tt, Tg = f"area{i + 1}", 2 * inertia[i], turbine[i], governor[i]
        lines = {f"area{sum(pair) - i + 1}": stiffness for pair, stiffness in ties.items() if i in pair}
        own = [
            [0, 1, 0, 0],
            [-sum(lines.values()) / M, -damping[i] / M, 1 / M, 0],
            [0, 0, -1 / Tt, 1 / Tt],
            [0, -1 / (droop[i] * Tg), 0, -1 / Tg],
        ]
        A = {name: np.array(own)} | {other: np.outer([0, P / M, 0, 0], [1, 0, 0, 0]) for other, P in lines.items()}
        plant[name] = _sampled(name, A, np.array([[0], [0], [0], [1 / Tg]]), 1.0)
        subsystems[name] = {
            "states": ["angle", "speed", "power", "valve"],
            "inputs": ["reference"],
            "weights": {"angle": 1.0, "speed": 1.0, "reference": 0.3},
        }
    return _files(1.0, {"model": "energy", "bound": 0.0002}, subsystems, plant)


def platoon(size: int = 5) -> Example:
    """The leader's acceleration is part of the first truck's w. A baseline holds the gaps while logging."""
    subsystems, plant = {}, {}
    for i in range(size):
        name = f"truck{i + 1}"
        A = {name: np.array([[0, 1, 0], [0, 0, -1], [0, 0, -0.5]])}
        if i:
            A[f"truck{i}"] = np.outer([0, 1, 0], [0, 0, 1])
        plant[name] = _sampled(name, A, np.array([[0], [0], [0.5]]), 0.2)
        subsystems[name] = {
            "states": ["gap_error", "gap_rate", "acceleration"],
            "inputs": ["demand"],
            "weights": {"gap_error": 1.0, "gap_rate": 0.5, "demand": 0.3},
            "baseline": {"gains": {"demand": {"gap_error": 0.3, "gap_rate": 4.0, "acceleration": -2.0}}},
        }
    return _files(0.2, {"model": "energy", "bound": 0.0002}, subsystems, plant)


def heaters(size: int = 2) -> Example:
    """Heaters in a row that warm each other. A noisy sensor lags behind each, and the heater itself is not logged."""
    names = ["left", "right"] if size == 2 else [f"heater{i + 1}" for i in range(size)]
    subsystems = {}
    plant: dict[str, dict[str, Any]] = {}
    for i, name in enumerate(names):
        others = [names[j] for j in (i - 1, i + 1) if 0 <= j < size]
        cooling, strength = 1 / (50 + 8 * (i % 3)), 0.012 - 0.001 * (i % 4)
        A = {name: np.array([[-cooling - 0.008 * len(others), 0], [0.125, -0.125]])}
        A |= {other: np.diag([0.008, 0]) for other in others}
        noise = {"kind": "gaussian", "bound": 0.01, "sensor": 0.04}
        plant[name] = _sampled(name, A, np.array([[strength], [0]]), 2.0) | {"C": [[0.0, 1.0]], "noise": noise}
        subsystems[name] = {
            "outputs": ["temperature"],
            "inputs": ["power"],
            "neighbors": others,
            "operating_point": {"temperature": 40.0, "power": 40.0},
            "limits": {"power": [0.0, 100.0]},
            "excitation": {"kind": "binary", "amplitude": 25.0, "bandwidth": 0.04},
            "expected_load": {"power": 20.0},
        }
    plant[names[0]]["scenario"] = [{"time": 80.0, "set_point": {"temperature": 45.0}}]
    plant[names[-1]].setdefault("scenario", []).append({"time": 220.0, "load": {"power": -15.0}})
    return plain({"sample_time": 2.0, "tuning": "auto", "subsystems": subsystems}), plain(plant)


def rooms(size: int = 7) -> Example:
    """A row of heated rooms. A room is the same in a row of any size, but for the walls that it shares."""
    names = [f"room{i + 1}" for i in range(size)]
    subsystems = {}
    plant: dict[str, dict[str, Any]] = {}
    for i, name in enumerate(names):
        others = [names[j] for j in (i - 1, i + 1) if 0 <= j < size]
        own = round(0.92 - 0.01 * (i % 3) - 0.04 * len(others), 4)
        plant[name] = {"A": {name: [[own]]} | {other: [[0.04]] for other in others}, "B": [[0.02]]}
        subsystems[name] = {
            "states": ["temperature"],
            "inputs": ["power"],
            "weights": {"temperature": 1.0, "power": 0.05},
            "operating_point": {"temperature": 21.0, "power": 40.0},
            "limits": {"power": [0.0, 100.0]},
            "excitation": {"kind": "binary", "amplitude": 20.0},
        }
    return _files(60.0, {"model": "energy", "bound": 0.01}, subsystems, plant)


def fleet(size: int = 3) -> Example:
    """Differential drives with unequal motors and odometries of their own, in a wedge on a figure of eight.

    Only the first is given the path. The second one's wheels slip for a while.
    """
    step, length = 0.1, 14.0
    arc = np.linspace(0, length, 1401)
    yaw = 2.405 * (1 - np.cos(2 * np.pi * arc / length))
    x, y = (np.cumsum(0.01 * np.array([np.cos(yaw), np.sin(yaw)]), axis=1) - [[0.01], [0]])[:, ::10].round(3)
    read = {"x": "pose.pose.position.x", "y": "pose.pose.position.y", "yaw": "pose.pose.orientation.yaw"}
    commanded = {"v": "linear.x", "omega": "angular.z"}
    subsystems: dict[str, Any] = {}
    plant = {}
    for place in range(size):
        name, row, side = f"robot{place + 1}", (place + 1) // 2, (-1) ** (place + 1)
        offset = [-0.45, 0.3 * side]
        subsystems[name] = {
            "vehicle": "differential_drive",
            "outputs": list(read),
            "inputs": list(commanded),
            "start_pose": [round(offset[0] * row, 2) + 0.0, round(offset[1] * row, 2) + 0.0, 0.0],
            "radius": 0.15,
            **({"follows": f"robot{max(place - 1, 1)}", "offset": offset} if place else {"speed": 0.2}),
            "limits": {"v": [-0.26, 0.26], "omega": [-1.8, 1.8]},
            "excitation": "auto",
            "topics": {
                signal: {"topic": f"/{name}/{'odom' if signal in read else 'cmd_vel'}", "field": field}
                for signal, field in (read | commanded).items()
            },
        }
        lags, gains = 0.2 + 0.03 * np.sin(place + np.arange(2)), 1 + 0.08 * np.cos(2 * place + np.arange(2))
        A = np.block([[np.zeros((2, 2)), np.eye(2)], [np.zeros((2, 2)), -np.diag(1 / lags)]])
        scenario: list[dict[str, Any]] = [{"time": 5, "trajectory": {"x": x, "y": y}}] * (place == 0)
        scenario += [{"time": 45, "load": {"v": -0.2}}, {"time": 49, "load": {"v": 0}}] * (place == 1)
        plant[name] = _sampled(name, {name: A}, np.vstack([np.zeros((2, 2)), np.diag(gains / lags)]), step) | {
            "C": np.eye(2, 4),
            "noise": {"kind": "gaussian", "bound": 0.0002, "sensor": 0.002},
            "scenario": scenario,
        }
    network = {"sample_time": step, "tuning": "auto", "accept": "approximate", "subsystems": subsystems}
    return plain(network), plain(plant)


def neutralisation(size: int = 2) -> Example:
    """Tanks in a row, each of which doses base into what the one before passes on. A slow probe reads each pH.

    A state is an excess of base. The titration curve is eight times as steep at a pH of 7 as at 4.5 or 9.5.
    """
    names = ["first", "second"] if size == 2 else [f"tank{i + 1}" for i in range(size)]
    pH = np.linspace(-5, 5, 41)
    subsystems = {}
    plant: dict[str, dict[str, Any]] = {}
    for i, name in enumerate(names):
        before = names[:i][-1:]
        flushing = 1 / (60 + 10 * (i % 3))
        A = {name: np.array([[-flushing, 0], [0.1, -0.1]])} | {other: np.diag([0.2 * flushing, 0]) for other in before}
        plant[name] = _sampled(name, A, np.array([[0.5 * flushing], [0]]), 5.0) | {
            "C": [[0.0, 1.0]],
            "curves": {"pH": np.column_stack([np.sinh(1.1 * pH).round(4), pH])},
            "noise": {"kind": "gaussian", "bound": 0.001, "sensor": 0.01},
        }
        subsystems[name] = {
            "outputs": ["pH"],
            "inputs": ["base"],
            "neighbors": before,
            "operating_point": {"pH": 7.0, "base": 50.0},
            "limits": {"base": [0.0, 100.0]},
            "keep_within": {"pH": [4.0, 10.0]},
            "schedule": "pH",
            "excitation": "auto",
        }
        steps = {0.0: 7.0, 200.0: 9.0, 700.0: 5.0, 1200.0: 7.0}
        plant[name]["scenario"] = [{"time": time, "set_point": {"pH": value}} for time, value in steps.items()]
    plant[names[0]]["scenario"].append({"time": 1600.0, "load": {"base": -1.0}})
    network = {"sample_time": 5.0, "tuning": "auto", "accept": "approximate", "subsystems": subsystems}
    return plain(network), plain(plant)


SIZED: dict[str, Callable[[int], Example]] = {
    "masses": masses,
    "ring": ring,
    "platoon": platoon,
    "heaters": heaters,
    "rooms": rooms,
    "fleet": fleet,
    "neutralisation": neutralisation,
}
FIXED: dict[str, Callable[[], Example]] = {
    "three": three,
    "tank_minimum_phase": quadruple_tank,
    "tank_non_minimum_phase": lambda: quadruple_tank(minimum_phase=False),
    "power5": power_network,
}


def example(name: str, size: int | None = None) -> Example:
    if name in SIZED:
        return SIZED[name](*([] if size is None else [size]))
    if name not in FIXED:
        raise BadInput(unknown("example", name, [*SIZED, *FIXED]))
    if size is not None:
        raise BadInput(f"the example {name} has a fixed size; only {', '.join(SIZED)} take one")
    return FIXED[name]()


def example_texts(name: str, size: int | None = None) -> dict[str, str]:
    """The content of network.yaml and plant.yaml."""
    origin = f"Written by `dhinf example {name}{'' if size is None else f' --size {size}'}`."
    notes = {
        "network.yaml": "The keys are in docs/network_file.md.",
        "plant.yaml": "The true model, for simulation only.",
    }
    dumper = getattr(yaml, "CSafeDumper", yaml.SafeDumper)
    return {
        file: f"# {origin} {note}\n"
        + yaml.dump(content, Dumper=dumper, sort_keys=False, default_flow_style=None, width=120)
        for (file, note), content in zip(notes.items(), example(name, size), strict=True)
    }

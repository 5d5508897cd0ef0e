"""Johansson's four tanks with their square-root outflows. Only the two lower levels are logged, in centimetres."""

from typing import Any

import numpy as np
from scipy.integrate import odeint

import dhinf_ros as dh
from benchmarks.plants.loop import Law, Plant, law_of, load_error, logged, pid, run
from dhinf_ros._arrays import Array

STEP, NOISE = 5.0, 0.02
_AREAS, _OUTLETS = np.array([28.0, 32, 28, 32]), np.array([0.071, 0.057, 0.071, 0.057])
# Volts, the pumps' constants and the valves' splits; then the PI's gains, in V/V, and integral times.
SETTINGS = {
    "minimum phase": (3.0, (3.33, 3.35), (0.70, 0.60), (3.0, 2.7), (30.0, 40.0)),
    "non-minimum phase": (3.15, (3.14, 3.29), (0.43, 0.34), (1.5, -0.12), (110.0, 220.0)),
}
_VOLTS_PER_CENTIMETRE = 0.5


def network(setting: str) -> dict[str, Any]:
    tank = {
        "outputs": ["level"],
        "inputs": ["voltage"],
        "operating_point": {"voltage": SETTINGS[setting][0]},
        "limits": {"voltage": [0, 10]},
        "excitation": {"kind": "binary", "amplitude": 0.3, "bandwidth": 0.015},
    }
    return {
        "sample_time": STEP,
        "tuning": "auto",
        "subsystems": {"tank1": tank | {"neighbors": ["tank2"]}, "tank2": tank},
    }


def settled(setting: str, seed: int) -> tuple[Plant, Array]:
    volts, pumps, (first, second), *_ = SETTINGS[setting]
    feed = np.array([[first, 0], [0, second], [0, 1 - second], [1 - first, 0]]) * pumps
    rng, levels = np.random.default_rng(seed), np.full(4, 5.0)

    def slope(h: Array, _: float, u: Array) -> Array:
        outflow = _OUTLETS * np.sqrt(2 * 981 * np.maximum(h, 0))
        return (feed @ u - outflow + np.r_[outflow[2:], 0, 0]) / _AREAS

    def pump(u: Array, duration: float = STEP) -> Array:
        levels[:] = odeint(slope, levels, [0, duration], (u,))[-1]
        return levels[:2] + NOISE * rng.standard_normal(2)

    return pump, pump(np.full(2, volts), 3000)


def designed(setting: str, seed: int) -> dh.Controller:
    return dh.synthesize(network(setting), logged(network(setting), *settled(setting, seed), samples=1000, seed=seed))


def published(setting: str) -> Law:
    volts, _, _, gains, times = SETTINGS[setting]
    return pid(STEP, np.full(2, volts), (0, 10), _VOLTS_PER_CENTIMETRE * np.array(gains), np.array(times))


def step_figures(law: Law, setting: str, seed: int) -> dict[str, float]:
    """Hold for 500 s, and then ask for 1 cm more in the first tank for 3,000 s."""
    plant, y = settled(setting, seed)
    targets = np.tile(y, (700, 1))
    targets[100:, 0] += 1
    readings, volts = run(law, plant, y, targets)
    errors = (readings - targets)[100:]
    return {
        "error": STEP * np.abs(errors).sum(),
        "movement": np.abs(np.diff(volts[-200:], axis=0)).mean(),
        "left": np.abs(errors[-50:].mean(axis=0)).max(),
    }


def compared(setting: str, seed: int) -> tuple[dh.Controller, dict[str, float], dict[str, float]]:
    controller = designed(setting, seed)
    ours, theirs = (
        step_figures(law(), setting, seed) | load_error(law(), *settled(setting, seed), [-0.5, 0], STEP)
        for law in (lambda: law_of(controller, network(setting)), lambda: published(setting))
    )
    return controller, ours, theirs

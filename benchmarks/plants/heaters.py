"""Two heaters on one board, in the simulator of the `tclab` package."""

import contextlib
import io
import random

import numpy as np
import tclab

import dhinf_ros as dh
from benchmarks.plants.loop import Law, Plant, law_of, load_error, logged, pid, run
from dhinf_ros._arrays import Array

STEP, POWER, RISE = 3.0, 35.0, 5.0
_HEATER = {
    "outputs": ["temperature"],
    "inputs": ["power"],
    "operating_point": {"power": POWER},
    "limits": {"power": [0, 100]},
    "excitation": {"kind": "binary", "amplitude": 30, "bandwidth": 1 / 60},
}
NETWORK = {
    "sample_time": STEP,
    "tuning": "auto",
    "subsystems": {"left": _HEATER | {"neighbors": ["right"]}, "right": _HEATER},
}


def warm_board(seed: int, strength: float = 1.0) -> tuple[Plant, Array]:
    """A board that has settled under `POWER`, and its readings. `strength` scales the heaters around that power."""
    random.seed(seed)  # the simulator draws its noise from this
    with contextlib.redirect_stdout(io.StringIO()):
        model = tclab.TCLabModel(synced=False)
    model.tlast = 0.0

    def heat(power: Array, duration: float = STEP) -> Array:
        model._Q1, model._Q2 = (POWER + strength * (value - POWER) for value in power)
        model.update(model.tlast + duration)
        return np.array([model.T1, model.T2])

    return heat, heat(np.full(2, POWER), 2000)


def designed(seed: int) -> dh.Controller:
    return dh.synthesize(NETWORK, logged(NETWORK, *warm_board(seed), samples=600, seed=seed))


def simc() -> Law:
    """Skogestad's rule for gains of 0.6 and 0.3 K/%, and a lag of 150 s behind a delay of 11.5 s."""
    lag, delay = 150.0, 11.5
    return pid(STEP, np.full(2, POWER), (0, 100), lag / (np.array([0.6, 0.3]) * 2 * delay), 8 * delay)


def step_figures(law: Law, seed: int, strength: float = 1.0) -> dict[str, float]:
    """Hold for 600 s, and then ask for 5 K more on the left for 900 s."""
    board, y = warm_board(seed, strength)
    targets = np.tile(y.round(), (500, 1))
    targets[200:, 0] += RISE
    readings, powers = run(law, board, y, targets)
    errors = (readings - targets)[200:]
    smoothed = np.lib.stride_tricks.sliding_window_view(errors[:, 0], 5).mean(axis=1)
    return {
        "error": STEP * np.abs(errors).sum(),
        "overshoot": smoothed.max() / RISE,
        "movement": np.abs(np.diff(powers[-150:], axis=0)).mean(),
        "left": np.abs(errors[-100:]).max(),
    }


def compared(seed: int) -> tuple[dh.Controller, dict[str, float], dict[str, float]]:
    """The controller, its figures and the PI's. `left` is the worst at the heaters' own, double and half strength."""
    controller = designed(seed)
    ours = step_figures(law_of(controller, NETWORK), seed)
    others = [step_figures(law_of(controller, NETWORK), seed, strength)["left"] for strength in (2, 0.5)]
    loaded = [load_error(law, *warm_board(seed), [-20, 0], STEP) for law in (law_of(controller, NETWORK), simc())]
    return controller, ours | {"left": max(ours["left"], *others)} | loaded[0], step_figures(simc(), seed) | loaded[1]

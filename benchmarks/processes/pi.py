"""A PI controller for each loop, with published settings or else those of Skogestad's SIMC rule."""

import numpy as np
from scipy.optimize import curve_fit

from benchmarks.plants.loop import Law
from benchmarks.processes.catalog import Process
from dhinf_ros._arrays import Array

_STEP_TEST = 300  # samples


def settings(process: Process) -> Array:
    """The gains and the integral times in samples, as (2, loops)."""
    return np.array([loop.pi or _by_rule(process, place) for place, loop in enumerate(process.loops)]).T


def _by_rule(process: Process, place: int) -> tuple[float, float]:
    """From a step test with no noise. The loop is to be three times as quick as the plant, if the delay allows."""
    advance, rest = process.start()
    u, size = process.each("rest").astype(float), process.loops[place].amplitude
    u[place] += size
    rise = np.array([advance(u, False)[place] for _ in range(_STEP_TEST)]) - rest[place]
    largest = np.abs(rise).max()

    def first_order(time: Array, height: float, lag: float, delay: float) -> Array:
        return -height * np.expm1(-(time - delay).clip(0) / lag)

    times, limits = np.arange(_STEP_TEST) + 1.0, ([-9, 0.1, 0], [9, 1e4, _STEP_TEST])
    height, lag, delay = curve_fit(first_order, times, rise / largest, [rise[-1] / largest, 20, 1.5], bounds=limits)[0]
    delay += 0.5  # the hold
    horizon = delay + max(delay, lag / 3)
    return lag / horizon * size / (height * largest), min(lag, 4 * horizon)


def pi_law(process: Process, gains: Array, times: Array) -> Law:
    """An integrator stops while it would push its input further past a limit."""
    low, high, integral = (process.each(name).astype(float) for name in ("low", "high", "rest"))

    def law(y: Array, target: Array) -> Array:
        proportional = gains * (target - y[: len(target)])
        wanted = integral + proportional
        winds_up = np.where(proportional > 0, wanted > high, wanted < low)
        integral[:] += ~winds_up * proportional / times
        return wanted.clip(low, high)

    return law

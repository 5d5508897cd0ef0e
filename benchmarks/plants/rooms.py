"""Two heated rooms side by side. A measured wind cools both, after a dead time and a lag of its own."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

import dhinf_ros as dh
from dhinf_ros._arrays import Array

NAMES = ("a", "b")
SAMPLE_TIME = 60.0
TARGET = 20.0
RESTING = 0.5  # of a heater's power, which holds the target with no wind
_RANGE = 20.0  # K, by which a heater can warm its room
_WALL = 0.2
Law = Callable[[int, Array, float], Array]
"""The heaters' powers from a sample's number, its readings and the measured wind."""


@dataclass(frozen=True)
class Rooms:
    """Times are in samples. `chill` is what a unit of wind takes from each room, in units of a heater's power."""

    air: float = 30.0
    radiator: float = 4.0
    wind_lag: float = 3.0
    wind_delay: int = 6
    chill: tuple[float, float] = (0.2, 0.1)
    noise: float = 0.02

    @classmethod
    def drawn(cls, seed: int) -> "Rooms":
        """A random one."""
        rng = np.random.default_rng([seed, 32])
        times = rng.uniform([15, 1, 0.3], [60, 8, 12])
        chill = (rng.uniform(0.05, 0.25), rng.choice([0, 0.1, -0.1]))
        return cls(*times, int(rng.choice([0, 2, 6, 15])), chill, 10 ** rng.uniform(-2.3, -1.2))

    def run(
        self, law: Law, wind: Array, seed: int = 0, acts: Callable[[int, Array], Array] = lambda k, u: u
    ) -> tuple[Array, Array, Array]:
        """The true temperatures, the readings and the commands, each as (samples, rooms).

        Args:
            wind: As (samples,).
            acts: Gives the powers that act, from a sample's number and its commands.
        """
        rng = np.random.default_rng([seed, 1])
        air, heat, gust, load = np.full(2, TARGET), np.full(2, RESTING), 0.0, np.zeros(2)
        rows = []
        for k, now in enumerate(wind):
            y = air + self.noise * rng.standard_normal(2)
            u = law(k, y, now + 0.01 * rng.standard_normal())
            rows.append([air, y, u])
            heat = heat + (1 - np.exp(-1 / self.radiator)) * (acts(k, u) - heat)
            gust += (1 - np.exp(-1 / self.wind_lag)) * (wind[max(k - self.wind_delay, 0)] - gust)
            load = 0.995 * load + 0.001 * rng.standard_normal(2)
            steady = TARGET + _RANGE * (heat - RESTING + load - gust * np.array(self.chill)) + _WALL * (air[::-1] - air)
            air = air + (steady - air) / self.air
        true, readings, commands = np.swapaxes(rows, 0, 1)
        return true, readings, commands

    def log(self, keys: Mapping[str, Any], wind: Array, seed: int = 0, law: Law | None = None) -> dh.Log:
        """Of random steps, or under a `law`."""
        steps = RESTING + np.random.default_rng([seed, 2]).uniform(-0.25, 0.25, (len(wind), 2))
        _, y, u = self.run(law or (lambda k, *_: steps[k // 8]), wind, seed)
        measured = wind + 0.01 * np.random.default_rng([seed, 3]).standard_normal(len(wind))
        return dh.log_from_arrays(keys, y, u, exogenous=measured[:, None])

    def pi(self) -> Law:
        """One for each room by Skogestad's rule, whose integrator stands still at a limit."""
        late = 1 + self.radiator
        gain, held = self.air / (2 * _RANGE * late), np.full(2, RESTING)

        def law(k: int, y: Array, wind: float) -> Array:
            push = gain * (TARGET - y)
            u = np.clip(held + push, 0, 1)
            held[:] += np.where((held + push - u) * push > 0, 0, push / min(self.air, 8 * late))
            return u

        return law


def network(fed: bool = False, runtime: Mapping[str, Any] | None = None, **keys: Any) -> dict[str, Any]:
    """Both rooms get the further `keys`."""
    own = {"outputs": ["T"], "inputs": ["heat"], "limits": {"heat": [0, 1]}, "safe_input": {"heat": 0}}
    own |= {"set_point": {"T": TARGET}} | keys
    first = own | {"exogenous": ["wind"], "feedforward": ["wind"] * fed}
    subsystems = {"a": first, "b": own | {"neighbors": ["a"]}}
    whole = {"sample_time": SAMPLE_TIME, "tuning": "auto", "accept": "approximate", "runtime": dict(runtime or {})}
    return whole | {"subsystems": subsystems}


def winds(kind: str, samples: int, seed: int) -> Array:
    """`steps`, `gusts` that are smooth, or a `daily` cycle."""
    rng, k = np.random.default_rng([seed, 4]), np.arange(samples)
    if kind == "steps":
        return np.r_[0, rng.uniform(-1, 1, samples)][np.cumsum(rng.random(samples) < 1 / 80)]
    if kind == "daily":
        return np.sin(2 * np.pi * k / 1440) + 0.2 * np.sin(2 * np.pi * k / 310)
    smooth = np.convolve(rng.standard_normal(samples + 59), np.hanning(60), "valid")
    return np.asarray(0.4 * smooth / smooth.std() * np.minimum(k / 60, 1))


def law_of(runner: dh.Runner, forecast: Array | None = None, applied: Callable[[], Array] | None = None) -> Law:
    """It gives the runner the next hour of a `forecast` (samples,) every ten samples, and tells what was `applied`."""

    def law(k: int, y: Array, wind: float) -> Array:
        if forecast is not None and k % 10 == 0:
            ahead = forecast[k : k + 60]
            runner.forecast({"a": {"time": SAMPLE_TIME * np.arange(len(ahead)), "wind": ahead}})
        told = {name: {"heat": one} for name, one in zip(NAMES, applied(), strict=True)} if applied else None
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            said = runner.step({"a": {"T": y[0], "wind": wind}, "b": {"T": y[1]}}, told)
        return np.array([said[name]["heat"] for name in NAMES])

    return law


def resting_runner(controller: dh.Controller, keys: Mapping[str, Any]) -> dh.Runner:
    """One that starts from the heaters' resting power."""
    return controller.runner(keys, last_input={name: {"heat": RESTING} for name in NAMES})

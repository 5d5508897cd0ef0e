"""Random plants whose one output has two or three inputs, as a room has a heater and a cooler."""

from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

import dhinf_ros as dh
from dhinf_ros._arrays import Array

_PLANTS = range(2000, 2100)  # nothing was tuned on these seeds
_NOISE, _REST, _FULL = 0.03, 50.0, 100.0
_LATEST = 2  # samples of dead time
_SAMPLES = 300


class Room:
    """Each input has a gain, a lag, a dead time and a unit of its own. The first is the strongest, by up to 100 times.

    Commands are in per cent here. `span` is how far all inputs together can raise the output from its `rest`,
    and `weakest` is the least share of any input in that.
    """

    def __init__(self, seed: int) -> None:
        self._rng = rng = np.random.default_rng(seed)
        count = rng.choice([2, 2, 3])
        self._gains = 0.5 * np.r_[1, 10 ** rng.uniform(-2, 0, count - 1) * rng.choice([-1, 1], count - 1)]
        self._units = 10 ** rng.uniform(-2, 2, count)
        self._pole = np.exp(-1 / rng.uniform(8, 30))
        self._lags = np.exp(-1 / rng.choice([0.1, 2, 6], count))
        self._delays = rng.choice([0, 0, 0, _LATEST], count)
        self.rest, self.span = _REST * self._gains.sum(), _REST * np.abs(self._gains).sum()
        self.weakest = np.abs(self._gains).min() / np.abs(self._gains).sum()
        self._inputs = [f"u{index}" for index in range(count)]
        own = {"outputs": ["t"], "inputs": self._inputs}
        limits = {name: [0, _FULL * unit] for name, unit in zip(self._inputs, self._units, strict=True)}
        self._keys = {"sample_time": 1.0, "tuning": "auto", "subsystems": {"room": own | {"limits": limits}}}

    def pin(self, name: str) -> None:
        """Put the limits of this input at its rest, as if it were saturated there."""
        limits = self._keys["subsystems"]["room"]["limits"]
        rest = limits[name][1] * _REST / _FULL
        limits[name] = [rest, rest * (1 + 1e-9)]

    def _started(self) -> Callable[[Array, float], float]:
        """A function that applies commands and a load for a sample, and returns the true output."""
        output, acting = self.rest, np.full(len(self._gains), _REST)
        history = [acting] * (_LATEST + 1)

        def advance(commands: Array, load: float) -> float:
            nonlocal output, acting
            history[:] = [commands, *history[:-1]]
            delayed = np.array(history)[self._delays, np.arange(len(commands))]
            acting = self._lags * acting + (1 - self._lags) * delayed
            output = self._pole * output + (1 - self._pole) * (self._gains @ acting + load)
            return output

        return advance

    def designed(self) -> dh.Controller:
        commands = np.repeat(self._rng.uniform(15, 85, (200, len(self._gains))), 5, axis=0)
        advance = self._started()
        outputs = np.array([self.rest, *(advance(row, 0) for row in commands[:-1])])
        readings = outputs + _NOISE * self._rng.standard_normal(len(outputs))
        return dh.synthesize(self._keys, dh.log_from_arrays(self._keys, readings[:, None], commands * self._units))

    def errors(self, controller: dh.Controller, *stages: tuple[float, float]) -> Array:
        """Those in the last stage, in spans. A stage is a set point's offset and a load, in spans too."""
        resting = dict(zip(self._inputs, _REST * self._units, strict=True))
        runner, advance, output = (
            controller.runner(self._keys, last_input={"room": resting}),
            self._started(),
            self.rest,
        )
        errors = []
        for offset, load in stages:
            target = self.rest + offset * self.span
            runner.set_point({"room": {"t": target}})
            for _ in range(_SAMPLES):
                commands = runner.step({"room": {"t": output + _NOISE * self._rng.standard_normal()}})["room"]
                output = advance(np.array(list(commands.values())) / self._units, load * self.span)
                errors.append(output - target)
        return np.array(errors[-_SAMPLES:]) / self.span


def last_reach(room: Room, controller: dh.Controller) -> float:
    """The offset at a set point that needs all other inputs and half of the weakest one, as a share of that half."""
    half = room.weakest / 2
    return float(abs(room.errors(controller, (1 - half, 0))[-60:].mean()) / half)


def figures(seed: int, controller: dh.Controller | None = None) -> dict[str, float]:
    """The offsets where 70% of the span is needed, and the return from out of reach over that from within."""
    room = Room(seed)
    controller = controller or room.designed()
    far, near = (np.abs(room.errors(controller, (offset, 0), (0, 0))).sum() for offset in (2.0, 0.99))
    return {
        "offset at a far set point": abs(room.errors(controller, (0.7, 0))[-20:].mean()),
        "offset under a large load": abs(room.errors(controller, (0, 0), (0, -0.7))[-20:].mean()),
        "error of a return": far / near,
        "warnings of a limit": sum("is at a limit" in line for line in controller.warnings),
    }


def spare_inputs(_: Path) -> Iterator[str]:
    runs = []
    for seed in _PLANTS:
        room = Room(seed)
        controller = room.designed()
        runs.append({"offset at the last reach": last_reach(room, controller)} | figures(seed, controller))
    for key in runs[0]:
        values = np.array([run[key] for run in runs])
        yield f"{key}: median {np.median(values):.2g}, three largest {np.sort(values)[-3:].round(4)}"
    warned = [run["offset under a large load"] for run in runs if run["warnings of a limit"]]
    yield f"offsets under that load where the design warned: {np.round(warned, 4)}"


JOBS = [spare_inputs]

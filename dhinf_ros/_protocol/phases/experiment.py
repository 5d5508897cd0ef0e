"""The input during an experiment: operating point, baseline controller and excitation."""

import zlib

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._network.model import Subsystem
from dhinf_ros._network.schema import Excitation

_TONES = 24
_WHITE = Excitation.model_construct(kind="gaussian", amplitude={"*": 1.0}, bandwidth=None)


def generator(seed: int, name: str, purpose: str) -> np.random.Generator:
    """A stream of its own for each subsystem and purpose, the same in any process."""
    return np.random.default_rng([seed, zlib.crc32(name.encode()), zlib.crc32(purpose.encode())])


class Experiment:
    """The amplitude is a hard bound, except for `gaussian`, where it is the standard deviation."""

    def __init__(self, subsystem: Subsystem, seed: int) -> None:
        own, keys = subsystem.structure, subsystem.keys
        self._x0, self._u0 = subsystem.stated_point(own.states), subsystem.stated_point(own.inputs)
        gains = keys.baseline.gains if keys.baseline else {}
        self._gain = np.array([[gains.get(u, {}).get(x, 0.0) for x in own.states] for u in own.inputs]).reshape(
            own.m, own.n
        )
        self._used = np.flatnonzero(self._gain.any(axis=0))
        self._external = np.array([bool(keys.baseline and u in keys.baseline.topics) for u in own.inputs], dtype=bool)
        excitation = keys.excitation or _WHITE
        self._kind = excitation.kind
        self._amplitude = np.array([excitation.amplitude.get(u) or excitation.amplitude["*"] for u in own.inputs])
        self._rng = generator(seed, own.name, "excitation")
        # A random value held for half a period has most of its power below the bandwidth.
        share = min(1.0, 2 * excitation.bandwidth * own.sample_time) if excitation.bandwidth else 1.0
        self._hold = round(1 / share)
        self._angles = np.pi * share * (np.arange(_TONES) + self._rng.random((own.m, _TONES))) / _TONES
        self._phases = 2 * np.pi * self._rng.random((own.m, _TONES))
        self._sample = 0
        self._value = np.zeros(own.m)

    def held(self, x: Array, external: Array | None = None) -> Array:
        """The baseline alone. `external` is the user's own controller's output, for inputs that have one."""
        base = self._u0 if external is None else np.where(self._external, external, self._u0)
        return base + self._gain[:, self._used].dot((x - self._x0)[self._used])

    def excited(self, x: Array, external: Array | None = None) -> Array:
        size = len(self._value)
        if self._kind == "multisine":
            wave = np.sin(self._angles * self._sample + self._phases).sum(axis=1)
            self._value = np.clip(wave / (2.5 * np.sqrt(_TONES / 2)), -1, 1)
        elif self._sample % self._hold == 0:
            if self._kind == "gaussian":
                self._value = self._rng.standard_normal(size)
            else:
                draw = self._rng.uniform(-1, 1, size)
                self._value = np.sign(draw) if self._kind == "binary" else draw
        self._sample += 1
        return self.held(x, external) + self._amplitude * self._value

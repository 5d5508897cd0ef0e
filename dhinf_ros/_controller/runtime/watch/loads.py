"""What a load could leave in a window of a model's errors, wherever it enters the plant and whenever it began."""

from functools import cached_property

import numpy as np

from dhinf_ros._arrays import Array, tr
from dhinf_ros._network.memory import Bank

_ONSETS = 40  # that are tried for a step
_GRADUAL_ONSETS = 24  # fewer, as a gradual load hardly shows when it began


class LoadShapes:
    """For windows of `length` samples, under a memory with this `bank` and a `response` time in samples."""

    def __init__(self, bank: Bank, length: int, response: int) -> None:
        self._bank = bank
        self._length = length
        self._response = response

    def beside_steps(self, signals: Array) -> Array:
        """What a step cannot explain of `signals` (samples, outputs), as (onsets, samples, outputs)."""
        return np.asarray(signals - self._steps @ (tr(self._steps) @ signals))

    def least_beside_gradual(self, signals: Array) -> float:
        """The least sum of squares that a load leaves which ramps up, settles or swings."""
        return float(np.sum(signals**2) - np.sum((tr(self._gradual) @ signals) ** 2, axis=(1, 2)).max())

    @cached_property
    def _steps(self) -> Array:
        onsets = np.unique(np.linspace(1, self._length - 1, _ONSETS).astype(int))
        return self._spans(np.arange(self._length) >= onsets[:, None])

    @cached_property
    def _gradual(self) -> Array:
        onsets = np.linspace(-self._length / 4, self._length - self._response, _GRADUAL_ONSETS)
        age = np.maximum(np.arange(self._length) - onsets[:, None], 0) / self._response
        settling = [1 - np.exp(-age / responses) for responses in (1, 3)]
        swinging = [np.sin(age / responses) for responses in (1, 2, 4)]
        return self._spans(np.vstack([age, *settling, *swinging]))

    def _spans(self, loads: Array) -> Array:
        """For each row of `loads`, orthonormal columns that span what it leaves, together with any earlier step."""
        loads = loads.astype(float)
        filtered = self._bank.states(loads).reshape(len(loads), -1, self._length)
        earlier = np.vstack([np.ones(self._length), self._bank.free_responses(self._length)])
        rows = np.hstack([np.broadcast_to(earlier, (len(loads), *earlier.shape)), loads[:, None], filtered])
        columns, sizes, _ = np.linalg.svd(tr(rows), full_matrices=False)
        return np.asarray(columns * (sizes > 1e-9 * sizes[:, :1])[:, None])

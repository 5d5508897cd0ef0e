"""A running subsystem's share of the regressor p, in absolute values, for its own monitor and its neighbours'."""

import math

import numpy as np

from dhinf_ros._arrays import Array, selectors, spans
from dhinf_ros._network.model import Structure


def trace_size(own: Structure) -> int:
    return own.n + own.memory_size + own.m


class Trace:
    """Runs the delay and the memory on the signals themselves, whereas Theta's run on deviations from a reference.

    A trace is (x, the memory, the input that acted in the sample before), and then the exogenous signals and their
    memory. It is NaN until the filters have forgotten their start.
    """

    def __init__(self, own: Structure, exogenous: int) -> None:
        bank, signals = own.memory.bank, own.n + own.m + exogenous
        delayed, memory, acted, x, u, e = selectors(
            own.delay * own.m, signals * bank.order, own.m, own.n, own.m, exogenous
        )
        line = np.vstack([u, delayed])
        acting = line[len(delayed) :]
        drive = np.kron(np.eye(signals), bank.B[:, None]) @ np.vstack([x, acting, e])
        self._update = np.vstack([line[: len(delayed)], np.kron(np.eye(signals), bank.A) @ memory + drive, acting])
        self._size = len(self._update)
        self._from_input = self._update @ u.T
        shown = np.vstack([x, memory[: own.memory_size], acted, e, memory[own.memory_size :]])
        # Entries are picked by index, so that an unknown exogenous signal leaves the others known.
        self._shown = np.argmax(shown, axis=1)
        self._vector = np.zeros(self._update.shape[1])
        _, self._x, self._u, self._e = spans([self._size, own.n, own.m, exogenous])
        self._settling = own.delay + bank.settling(1e-5)
        self._filters, self._unsettled = bool(bank.order), 0
        self._k: int | None = None

    def begin(self, k: int, x: Array, exogenous: Array) -> Array:
        """This sample's trace. Call `end` with its input."""
        self._vector[self._x] = x
        self._vector[self._e] = exogenous
        self._restart = self._k != k - 1
        self._k = k
        if self._restart:
            self._unsettled = self._settling
        trace = self._vector[self._shown]
        return trace * np.nan if self._unsettled else trace

    def end(self, u: Array) -> None:
        vector, size = self._vector, self._size
        vector[self._u] = u
        if not math.isfinite(sum(vector.tolist())):
            np.nan_to_num(vector, copy=False, posinf=0, neginf=0)
            self._k = None if self._filters else self._k
        if self._restart and self._settling:
            A = self._update[:, :size]
            vector[:size] = np.linalg.solve(np.eye(size) - A, self._update[:, size:] @ vector[size:])
        vector[:size] = self._update.dot(vector)
        self._unsettled = max(self._unsettled - 1, 0)

    def amend(self, change: Array) -> None:
        """The input of the sample before turned out to be larger by `change`."""
        self._vector[: self._size] += self._from_input.dot(change)

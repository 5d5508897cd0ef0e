"""Testing a running subsystem's new transitions against its consistency set."""

import math
from collections import deque

import numpy as np

from dhinf_ros import _thresholds
from dhinf_ros._arrays import Array, selectors, spans
from dhinf_ros._controller.local import LocalController
from dhinf_ros._identification.sets.noise_test import Monitor
from dhinf_ros._network.model import Structure
from dhinf_ros._protocol.control.drive import JournalEntry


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
        self._settling = own.delay + bank.settling(_thresholds.FORGOTTEN)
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


class ModelWatch:
    """A transition is tested only if all its signals are known, and its command was out within `latest`."""

    def __init__(self, part: LocalController, latest: float) -> None:
        assert part.noise_test is not None
        self._regressor, self._monitor, self._latest = part.regressor, Monitor(part.noise_test), latest
        self._recent: deque[JournalEntry] = deque(maxlen=2 + part.structure.delay)

    def finds_change(self, entries: list[JournalEntry]) -> bool:
        regressors, following = [], []
        for entry in entries:
            if self._recent and self._recent[-1].sample.k + 1 != entry.sample.k:
                self._recent.clear()
            self._recent.append(entry)
            timely = len(self._recent) == self._recent.maxlen and self._recent[0].latency < self._latest
            if timely and entry.sample.exact and (regressor := self._regressor_before(entry)) is not None:
                regressors.append(regressor)
                following.append(entry.sample.x)
        test = self._monitor.test
        if not regressors or len(regressors[0]) != len(test.origin):  # designed with other exogenous signals
            return False
        _, excesses = test.residual_and_excess(np.array(regressors).T, np.array(following).T)
        return any(self._monitor.alarms(excess) for excess in excesses.tolist() if math.isfinite(excess))

    def _regressor_before(self, entry: JournalEntry) -> Array | None:
        """p and the exogenous signals of the sample before. Its inputs come with this sample's traces."""
        regressor, before, now = self._regressor, self._recent[-2].step, entry.step
        if not (
            before and now and len(before.traces) == len(regressor.members) and regressor.u.keys() <= now.traces.keys()
        ):
            return None
        p = regressor.stack(
            lambda member: before.traces[member.name][: member.n],
            lambda member: before.traces[member.name][member.n : member.n + member.memory_size],
            lambda driver: now.traces[driver.name][driver.n + driver.memory_size : trace_size(driver)],
        )
        return np.concatenate((p, before.traces[regressor.own.name][trace_size(regressor.own) :]))

"""Testing a running subsystem's new transitions against its consistency set."""

import math
from collections import deque

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._controller.local import LocalController
from dhinf_ros._identification.sets.noise_test import Monitor
from dhinf_ros._protocol.control.journal import JournalEntry
from dhinf_ros._protocol.control.trace import trace_size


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

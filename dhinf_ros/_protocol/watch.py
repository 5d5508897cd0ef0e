"""Testing a running subsystem's new transitions against its consistency set."""

import math

import numpy as np

from dhinf_ros._controller.local import LocalController
from dhinf_ros._protocol.journal import Entry
from dhinf_ros._uncertainty.noise_test import Monitor


class ModelWatch:
    """A transition is tested only if all its states are known, and its command was out within `latest`."""

    def __init__(self, part: LocalController, latest: float) -> None:
        assert part.noise_test is not None
        self._own, self._monitor, self._latest = part.structure, Monitor(part.noise_test), latest
        self._recent: list[Entry] = []

    def finds_change(self, entries: list[Entry]) -> bool:
        own, regressors, following = self._own, [], []
        for entry in entries:
            if self._recent and self._recent[-1].sample.k + 1 != entry.sample.k:
                self._recent = []
            self._recent = [*self._recent[-1 - own.input_delay :], entry]
            if len(self._recent) < 2 + own.input_delay:
                continue
            acting, before = self._recent[0], self._recent[-2]
            whole = before.step and len(before.step.states) == len(own.neighbors)
            if before.step and whole and before.sample.exact and entry.sample.exact and acting.latency < self._latest:
                theirs = (before.step.states[other] for other in own.neighbors)
                regressors.append(np.concatenate([before.sample.x, *theirs, acting.applied, before.sample.exogenous]))
                following.append(entry.sample.x)
        if not regressors or len(regressors[0]) != len(
            self._monitor.test.origin
        ):  # designed with other exogenous signals
            return False
        _, excesses = self._monitor.test.residual_and_excess(np.array(regressors).T, np.array(following).T)
        return any(self._monitor.alarms(excess) for excess in excesses.tolist() if math.isfinite(excess))

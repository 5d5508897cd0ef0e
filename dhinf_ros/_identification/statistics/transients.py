"""Taking out what a filter's unknown state adds after the start of a log, and after each gap."""

from collections.abc import Iterable

import numpy as np

from dhinf_ros._arrays import Array, tr
from dhinf_ros._network.memory import Bank

_LONGEST = 300  # samples, after which the slowest allowed pole has decayed to 1e-4
_DISTINCT = 1e-4


class Transients:
    """Projects regressors and targets off the banks' free responses, in each unbroken stretch.

    `age` is each column's place in its stretch. `spent` counts the degrees of freedom that this costs.
    """

    def __init__(self, age: Array, banks: Iterable[Bank]) -> None:
        self.spent = 0
        length = min(_LONGEST, int(age.max(initial=0)) + 1)
        responses = [bank.free_responses(length) for bank in {id(bank): bank for bank in banks}.values() if bank.order]
        self._columns = np.flatnonzero(age < length) if responses else np.empty(0, dtype=int)
        if not len(self._columns):
            return
        stretch = np.cumsum(np.diff(age[self._columns], prepend=length) <= 0) - 1
        self._places = stretch, age[self._columns]
        modes = np.zeros((stretch[-1] + 1, length, sum(map(len, responses))))
        modes[self._places] = np.vstack(responses).T[age[self._columns]]
        basis, values, _ = np.linalg.svd(modes, full_matrices=False)
        self._basis = basis * (values > _DISTINCT)[:, None, :]
        self.spent = int(np.sum(values > _DISTINCT))

    def removed(self, rows: Array) -> Array:
        """`rows` has a column for each entry of `age`, and may be a stack. It is changed in place, and returned."""
        if self.spent:
            early = rows[..., self._columns]
            padded = np.zeros((*self._basis.shape[:2], early.size // len(self._columns)))
            padded[self._places] = early.reshape(-1, len(self._columns)).T
            responses = (self._basis @ (tr(self._basis) @ padded))[self._places]
            rows[..., self._columns] = early - responses.T.reshape(early.shape)
        return rows

"""A subsystem's memory: the filters that stand in for the states that its log does not hold."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from dhinf_ros._arrays import Array, triangle

MAX_ORDER = 12
MAX_DELAY = 1000


@dataclass(frozen=True, eq=False)
class Bank:
    """The stable filter f+ = A f + B s, which one signal s drives. `A` is (order, order), and `B` is (order,)."""

    A: Array = field(default_factory=lambda: np.zeros((0, 0)))
    B: Array = field(default_factory=lambda: np.zeros(0))

    @classmethod
    def with_denominator(cls, denominator: Array) -> "Bank":
        """The bank with these polynomial coefficients, the first of them 1, and orthonormal states for a white s."""
        order = len(denominator) - 1
        if not order:
            return cls()
        companion = np.eye(order, k=-1)
        companion[0] = -denominator[1:]
        # Doubling sums the impulse response over 4,096 samples, in square-root form.
        root = np.eye(1, order)
        power = companion
        for _ in range(12):
            root = triangle(np.vstack([root, root @ power.T]))
            power = power @ power
            if len(root) == order and np.abs(power).max() < 1e-4:
                break
        change = root.T * np.sign(root.diagonal())
        return cls(np.linalg.solve(change, companion @ change), np.linalg.solve(change, np.eye(order)[0]))

    @property
    def order(self) -> int:
        return len(self.B)

    @cached_property
    def denominator(self) -> Array:
        return np.poly(self.A).real if self.order else np.ones(1)

    @cached_property
    def at_rest(self) -> Array:
        """The states under a constant signal of 1."""
        return np.linalg.solve(np.eye(self.order) - self.A, self.B)

    @cached_property
    def _numerators(self) -> Array:
        """The states are this matrix times the last `order` values of the signal filtered by 1 / denominator."""
        columns = [self.B]
        for coefficient in self.denominator[1:-1]:
            columns.append(self.A @ columns[-1] + coefficient * self.B)
        return np.array(columns).T

    def states(self, signals: Array) -> Array:
        """Filter `signals` (count, samples) from zero. The result is (count * order, samples), signal by signal."""
        count, samples = signals.shape
        if not self.order or not signals.size:
            return np.zeros((count * self.order, samples))
        lagged = lags_of(all_pole(self.denominator, signals), range(1, self.order + 1))
        return (self._numerators @ lagged).reshape(-1, samples)

    def response(self, z: Array) -> Array:
        """The transfer function from the signal to the states at these complex points, as (points, order)."""
        if not self.order:
            return np.zeros((len(z), 0))
        lags = z[:, None] ** -np.arange(self.order + 1)
        return lags[:, 1:] @ self._numerators.T / (lags @ self.denominator)[:, None]

    def settling(self, share: float) -> int:
        """The samples after which the states hold less than this share of their start. Plain lags need their order."""
        large = np.flatnonzero(np.abs(self.free_responses(2000)).max(axis=0, initial=0) > share)
        return int(large[-1]) + 1 if len(large) else 0

    def free_responses(self, samples: int) -> Array:
        """Rows that span what an unknown initial state adds to the states, as (order, samples)."""
        return self.states(np.eye(1, samples + 1))[:, 1:]


def all_pole(denominator: Array, signals: Array) -> Array:
    """Each row of `signals` filtered by 1 / denominator, from zero."""
    from scipy.linalg.lapack import dtbtrs  # scipy.signal takes a second to import

    band = np.repeat(denominator[None], signals.shape[1], axis=0).T
    return dtbtrs(band, signals.T, uplo="L", diag="U")[0].T


def lags_of(signals: Array, lags: range) -> Array:
    """`signals` (count, samples) delayed by each lag, as (count, lags, samples), with zeros before the start."""
    count, samples = signals.shape
    lagged = np.zeros((count, len(lags), samples))
    for index, lag in enumerate(lags):
        lagged[:, index, lag:] = signals[:, : max(samples - lag, 0)]
    return lagged


@dataclass(frozen=True, eq=False)
class Memory:
    """What a log adds to the structure that the network file states.

    One copy of `bank` filters each logged state and each input. `dead_time` is the samples by which the inputs
    act later than stated. `coupled` names the neighbours whose inputs act on this subsystem within a sample.
    `move_weights` are those that the design put on each input's u(k) - u(k-1), if any. They are no part of the model.
    """

    bank: Bank = field(default_factory=Bank)
    dead_time: int = 0
    coupled: tuple[str, ...] = ()
    move_weights: tuple[float, ...] = ()

    def __bool__(self) -> bool:
        return bool(self.bank.order or self.dead_time or self.coupled)

    def packed(self, neighbors: tuple[str, ...]) -> Array:
        """As one vector, for a message."""
        coupled = [other in self.coupled for other in neighbors]
        numbers = [self.bank.order, self.dead_time, *coupled]
        return np.concatenate([numbers, self.bank.B, self.bank.A.ravel(), self.move_weights])

    @classmethod
    def unpacked(cls, vector: Array, neighbors: tuple[str, ...]) -> "Memory":
        order = int(vector[0])
        coupled, B, A, weights = np.split(np.array(vector[2:]), np.cumsum([len(neighbors), order, order * order]))
        names = tuple(other for other, flag in zip(neighbors, coupled, strict=True) if flag)
        return cls(Bank(A.reshape(order, order), B), int(vector[1]), names, tuple(weights.tolist()))


NO_MEMORY = Memory()

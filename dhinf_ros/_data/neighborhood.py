"""All that one subsystem's log holds: its own signals and its neighbours', in units of their spread."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from dhinf_ros._arrays import Array, rms
from dhinf_ros._data.transitions import LINKED, Log, ages, centred
from dhinf_ros._network.drift import Drift
from dhinf_ros._network.memory import lags_of
from dhinf_ros._network.model import Network, Signal


@dataclass(frozen=True)
class NeighborhoodLog:
    """`values` has a row for each of the `signals`, the first `n` of them the subsystem's own states.

    Each is less its mean and over its `spread`, and zero where unknown. `rows` are the samples from which a whole
    transition starts, and `age` counts the unbroken samples before each. `kinds` says of each signal whether it is
    a `state`, an `input` or `exogenous`. With a `drift`, the values have passed the filters that take it out.
    """

    signals: list[Signal]
    kinds: list[str]
    n: int
    values: Array
    spread: Array
    rows: Array
    age: Array
    drift: Drift = ()

    @property
    def following(self) -> Array:
        return self.values[: self.n, self.rows + 1]

    @property
    def reach(self) -> int:
        """How far back a regressor may look, at the cost of about a fifth of the transitions."""
        return int(np.sort(self.age)[len(self.age) // 5]) if len(self.age) else 0

    def inputs_of(self, name: str) -> list[int]:
        pairs = enumerate(zip(self.signals, self.kinds, strict=True))
        return [index for index, ((owner, _), kind) in pairs if owner == name and kind == "input"]

    def settled(self, samples: int) -> "NeighborhoodLog":
        """Without the transitions that have fewer unbroken samples before them."""
        kept = self.age >= samples
        return replace(self, rows=self.rows[kept], age=self.age[kept] - samples)

    def newest(self, count: int) -> "NeighborhoodLog":
        if len(self.rows) <= count:
            return self
        rows = self.rows[-count:]
        return replace(self, values=self.values[:, rows[0] :], rows=rows - rows[0], age=ages(rows))

    def acting(self, delays: Mapping[str, int]) -> Array:
        """`values` with each subsystem's inputs delayed."""
        values = self.values.copy()
        for name, delay in delays.items():
            if delay and (inputs := self.inputs_of(name)):
                values[inputs] = lags_of(values[inputs], range(delay, delay + 1))[:, 0]
        return values

    def lagged(self, signal: int, lags: range) -> Array:
        """One signal at these lags before each transition, as (lags, transitions)."""
        return self.values[signal][self.rows - np.array(lags, dtype=int)[:, None]]


def neighborhood_log(network: Network, log: Log, name: str) -> NeighborhoodLog:
    """A signal that never moves is left out, and so is one of a neighbour's inputs that is mostly unknown."""
    own = network.structures[name]
    members = [network.structures[member] for member in (name, *own.neighbors)]
    signals = [(member.name, signal) for member in members for signal in member.states]
    signals += [(member.name, signal) for member in members for signal in member.inputs]
    signals += [(name, signal) for signal in network.subsystems[name].keys.exogenous]
    logged = log.of(signals)
    known = np.isfinite(logged)
    values, means = centred(logged)
    spread = rms(values)
    kept = (spread > 1e-10 * np.abs(means)) & (known.sum(axis=1) > known[: own.n].all(axis=0).sum() / 2)
    kept[: own.n] = True
    spread[spread == 0] = 1
    rows = np.flatnonzero(known[kept, :-1].all(axis=0) & known[: own.n, 1:].all(axis=0) & (log.links == LINKED))
    signals = [signal for signal, keep in zip(signals, kept, strict=True) if keep]
    return NeighborhoodLog(
        signals=signals,
        kinds=[network.kind_of(signal) for signal in signals],
        n=own.n,
        values=values[kept] / spread[kept, None],
        spread=spread[kept],
        rows=rows,
        age=ages(rows),
    )


def part_of(network: Network, log: Log, name: str, alone: bool = False) -> Log:
    """What the subsystem's node would hold of the log. If `alone`, only what each of its neighbours holds of it."""
    own = network.structures[name]
    signals = [(name, signal) for signal in (own.states + own.inputs if alone else network.subsystems[name].signals)]
    for other in () if alone else own.neighbors:
        signals += [(other, signal) for signal in network.structures[other].states + network.structures[other].inputs]
    return Log(signals, log.of(signals), log.links)

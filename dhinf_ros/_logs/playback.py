"""A log arranged for feeding to the real nodes: first as their experiment, then as samples to control on."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._data.transitions import LINKED, Log
from dhinf_ros._errors import BadInput
from dhinf_ros._logs.reading import read_log
from dhinf_ros._network.model import Network


@dataclass(frozen=True)
class Tape:
    """`numbers` gives each of the log's samples its number, which skips one at every gap.

    `whole` holds the indices of the samples in which every state is known.
    """

    log: Log
    numbers: Array
    whole: Array

    @property
    def samples(self) -> int:
        """The length of the experiment, gaps included."""
        return int(self.numbers[-1])

    @property
    def steps(self) -> int:
        """The number of samples to control on."""
        return len(self.whole)

    def frames(self) -> list[tuple[int, int]]:
        """(number, column) in playing order. One sample separates the two parts, while the nodes arm."""
        again = [self.whole[0], *self.whole]
        return [*zip(self.numbers.tolist(), range(len(self.numbers)), strict=True), *enumerate(again, self.samples + 1)]


def playback(network: Network, sources: Sequence[str]) -> Tape:
    """Read the logs at the paths `sources` for playing."""
    log = read_log(network, sources)
    states = log.of([(name, state) for name, own in network.structures.items() for state in own.states])
    whole = np.flatnonzero(np.isfinite(states).all(axis=0))
    if len(whole) < 2:
        raise BadInput("the log has no two samples in which every state is known")
    return Tape(log, np.r_[0, np.cumsum(np.where(log.links == LINKED, 1, 2))], whole)

"""Where a subsystem's reference comes from."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from dhinf_ros._arrays import Array


class ReferenceSource(Protocol):
    """Says where the logged states should be. Its samples count from the one in which a regulator starts on it."""

    last_change: float
    """The sample from which it stays the same, or infinity. It is not asked after that."""

    def ahead(self, sample: int, count: int) -> Array:
        """The reference at this sample and those after it, in absolute values, as (count, states)."""


@dataclass
class HeldReference:
    """The source of a set point: `values` (states,) for ever."""

    values: Array
    last_change: float = 0

    def ahead(self, sample: int, count: int) -> Array:
        """As `ReferenceSource.ahead`."""
        return np.tile(self.values, (count, 1))

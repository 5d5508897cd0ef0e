"""How far predictions have been borne out lately, so that a wrong one soon does no more harm."""

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._identification.effects import harm_pole

MEMORY = 40
"""The response times over which the evidence is kept."""


class Credit:
    """Sums the products of what has happened and what was predicted, each through the filter of a load's harm.

    Args:
        response: The loop's response time, in samples.

    Attributes:
        products: Of each two rows that `note` was given, as (rows, rows).
    """

    def __init__(self, rows: int, response: float) -> None:
        self._pole = harm_pole(response)
        self._kept = 1 - 1 / (MEMORY * response)
        self._lagged: Array | float = 0.0
        self._harm: Array | float = 0.0
        self.products = np.zeros((rows, rows))

    def note(self, changes: Array) -> None:
        """Take by how much some signals have changed since the sample before, as (rows, entries)."""
        self._lagged = self._pole * self._lagged + changes
        self._harm = harm = self._pole * self._harm + (1 - self._pole) * self._lagged
        self.products = self._kept * self.products + harm.dot(harm.T)

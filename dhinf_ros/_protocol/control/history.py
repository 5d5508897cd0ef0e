"""The samples just before control, from which a controller's filters start."""

import numpy as np

from dhinf_ros._arrays import Array

WARMING_SAMPLES = 400
_LONGEST_HOLD = 5


def unbroken_history(samples: Array, rows: Array, start: int) -> Array:
    """A row for each sample up to the one before `start`, back to the last long gap. `samples` numbers the `rows`.

    A row that is missing or not finite repeats the one before it.
    """
    known = np.isfinite(rows).all(axis=1) & (samples < start)
    samples, rows = samples[known], rows[known]
    steps = np.diff(samples, append=start)
    breaks = np.flatnonzero((steps > _LONGEST_HOLD) | (steps < 1))
    first = breaks[-1] + 1 if len(breaks) else 0
    return np.repeat(rows[first:], steps[first:], axis=0)

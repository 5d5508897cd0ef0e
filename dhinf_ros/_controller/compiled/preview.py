"""Looking ahead on a reference, so that the moves that follow it have no lag."""

from typing import NamedTuple

import numpy as np

from dhinf_ros._arrays import Array

_NEGLIGIBLE = 1e-6  # of the largest weight


class PreviewFilter(NamedTuple):
    """What to aim at: the reference at these `samples` from now, summed with `weights` (samples, outputs)."""

    samples: Array
    weights: Array


def preview_for(steps: Array) -> PreviewFilter:
    """For outputs that answer a step in their aim with `steps` (samples, outputs), which end at 1.

    With H their response, the aim is the reference through H* (1 + E + E^2), where E = 1 - |H|^2. The outputs then
    miss it by E^3, which has no phase and falls with the sixth power of the frequency. Nothing is inverted.
    """
    length = 8 * len(steps)
    response = np.fft.rfft(np.diff(steps, axis=0, prepend=0), length, axis=0)
    missed = (1 - np.abs(response) ** 2).clip(-0.5)
    weights = np.fft.fftshift(np.fft.irfft(response * (1 + missed + missed**2), length, axis=0), axes=0)
    kept = np.flatnonzero(np.abs(weights).max(axis=1) > _NEGLIGIBLE * np.abs(weights).max())
    samples = np.arange(kept[0], kept[-1] + 1)
    return PreviewFilter(samples - length // 2, weights[samples] / weights[samples].sum(axis=0))

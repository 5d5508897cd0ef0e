"""Looking ahead on references and loads that are known, so that a plan meets them on time."""

from typing import NamedTuple

import numpy as np

from dhinf_ros._arrays import Array, tr
from dhinf_ros._controller.compiled.plan_model import PlanModel

_NEGLIGIBLE = 1e-6  # of the largest weight


class PreviewFilter(NamedTuple):
    """What to aim at: the reference at these `samples` from now, summed with `weights` (samples, aims, outputs)."""

    samples: Array
    weights: Array


def preview_of(model: PlanModel) -> PreviewFilter:
    """For the subsystem's own outputs. One that the plan does not take along is aimed at as it is.

    With H the weighted outputs' answer to their aims, the aim is the reference through H* (I + E + E^2), where
    E = I - H H*. The outputs then miss it by E^3, which has no phase and falls with the sixth power of the frequency.
    Nothing is inverted.
    """
    count = len(model.tracked)
    identity = np.eye(count)
    units = np.where(model.tracked, model.weights[:count], 1.0)
    steps = np.where(np.outer(model.tracked, model.tracked), model.steps[:, :count, :count], identity)
    length = 8 * len(steps)
    H = np.fft.rfft(np.diff(units[:, None] * steps / units, axis=0, prepend=0), length, axis=0)
    missed, directions = np.linalg.eigh(identity - H @ tr(H.conj()))
    missed = missed.clip(-0.5)
    boost = (directions * (1 + missed + missed**2)[:, None]) @ tr(directions.conj())
    # The samples ahead count upwards, which conjugates the filter.
    weights = np.fft.fftshift(np.fft.irfft((tr(H.conj()) @ boost).conj(), length, axis=0), axes=0)
    sizes = np.abs(weights).max(axis=(1, 2))
    kept = np.flatnonzero(sizes > _NEGLIGIBLE * sizes.max())
    samples = np.arange(kept[0], kept[-1] + 1)
    weights = weights[samples] @ np.linalg.pinv(weights[samples].sum(axis=0))
    return PreviewFilter(samples - length // 2, weights * units / units[:, None])


def anticipation_of(model: PlanModel, samples: int) -> Array:
    """What the law adds to the inputs for a change of each cause that is 1, 2, ... samples ahead.

    It is (samples, inputs, causes), and zero for the aims, as the `PreviewFilter` has led those already.
    """
    law = model.law
    pull = law.cost_to_go @ law.rest
    pull[:, : len(model.tracked)] = 0
    gain = np.linalg.solve(law.curvature, law.B.T)
    added = []
    for _ in range(samples):
        added.append(gain @ pull)
        pull = law.A.T @ pull
    return np.array(added)

"""PI controllers that are tuned on a model, as the yardstick for a design."""

import numpy as np

from dhinf_ros import _thresholds
from dhinf_ros._arrays import MEAN_SIZE, Array, paired
from dhinf_ros._controller.loops.closed_loop import WholeModel, responses

_ANGLES = np.geomspace(1e-4, np.pi, 64)
_CROSSOVERS = np.arange(4, 62)  # among the angles
_INTEGRAL_TIMES = np.array([0.1, 0.3, 1, 2, 4, 8, 16])  # over the crossover
_SLOW = slice(12, 24)  # the angles at which inputs and outputs are paired
_OWN = 1.5  # how much more effect a neighbour's input must have to be paired with an output
_RINGING = 10.0  # a peak sensitivity at which the angles are too few to count a loop's turns
_DETUNINGS = (1, 2, 4, 8)


def pi_controllers(model: WholeModel, outputs: Array, is_own: Array, noise: Array, ranges: Array) -> list[Array]:
    """Matrices from (integrals, all x) to (integrals+, all u): one whose loops are each tuned alone, and calmer ones.

    Each loop has the most integral action that the caps on peak sensitivity and jitter allow.

    Args:
        outputs: The logged states to control, by their places in x.
        is_own: As (outputs, inputs), whether the two belong to one subsystem.
        noise: That of each of the `outputs`.
        ranges: That of each input.
    """
    size, inputs = model.B.shape
    system = np.block([[model.A, model.B], [model.C[outputs], np.zeros((len(outputs), inputs))]])
    plant = responses(system, size, _ANGLES)
    effects = np.abs(plant[_SLOW]).mean(axis=0) * ranges + 1e-300
    pairs = paired(effects * np.where(is_own, _OWN, 1))
    sums = np.zeros((len(pairs), len(pairs) + len(model.C)))
    commands = np.zeros((inputs, sums.shape[1]))
    for loop, (output, driven) in enumerate(pairs):
        calmest = _thresholds.JITTER * ranges[driven] / (MEAN_SIZE * np.sqrt(2) * noise[output] + 1e-300)
        proportional, integral = _tuned(plant[:, output, driven], calmest)
        places = [loop, len(pairs) + outputs[output]]
        sums[loop, places] = 1
        commands[driven, places] = -integral, -proportional
    return [np.vstack([sums, commands / detuning]) for detuning in _DETUNINGS]


def _tuned(plant: Array, calmest: float) -> tuple[float, float]:
    """The proportional and the integral gain for a response at the angles. The first should be `calmest` at most."""
    times = _INTEGRAL_TIMES[:, None] / _ANGLES[_CROSSOVERS]
    shapes = 1 + 1 / (times[..., None] * (np.exp(1j * _ANGLES) - 1))
    sizes = 1 / (np.abs(shapes[:, np.arange(len(_CROSSOVERS)), _CROSSOVERS] * plant[_CROSSOVERS]) + 1e-300)
    gains, times = np.array([sizes, -sizes]), np.array([times, times])
    returned = 1 + gains[..., None] * shapes * plant
    peaks = 1 / (np.abs(returned).min(axis=-1) + 1e-300)
    # By Nyquist's criterion, the loops that turn furthest have the fewest unstable poles.
    turns = np.angle(returned[..., 1:] / returned[..., :-1]).sum(axis=-1)
    stable = turns > turns[peaks <= max(_RINGING, peaks.min())].max() - 0.75 * np.pi
    excess = np.maximum(peaks / _thresholds.PEAK_SENSITIVITY, 1) * np.maximum(np.abs(gains) / calmest, 1) ** 0.2
    merit = np.where(stable, np.log(np.abs(gains) / times + 1e-300) - 40 * np.log(excess), -np.inf)
    best = np.unravel_index(np.argmax(np.nan_to_num(merit, nan=-np.inf)), merit.shape)
    return float(gains[best]), float(gains[best] / times[best])

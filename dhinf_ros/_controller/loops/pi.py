"""PI controllers that are tuned on a model, as the yardstick for a design."""

from collections.abc import Iterator, Sequence

import numpy as np

from dhinf_ros import _thresholds
from dhinf_ros._arrays import MEAN_SIZE, Array, paired
from dhinf_ros._controller.loops.closed_loop import WholeModel, responses

_ANGLES = np.geomspace(1e-4, np.pi, 64)
_CROSSOVERS = np.arange(4, 62)  # among the angles
_INTEGRAL_TIMES = np.array([0.1, 0.3, 1, 2, 4, 8, 16])  # over the crossover
_SLOW = slice(12, 24)  # the angles at which inputs and outputs are paired
_QUICK = slice(40, 52)  # and those of a second pairing
_OWN = 1.5  # how much more effect a neighbour's input must have to be paired with an output
_RINGING = 10.0  # a peak sensitivity at which the angles are too few to count a loop's turns
_DETUNINGS = (1, 2, 4, 8)
_FAR_CALMER = (1, 16, 256)  # a sharp resonance may lie between the angles

_Pairs = Sequence[tuple[int, int]]  # of an output and an input


def pi_controllers(
    model: WholeModel, outputs: Array, is_own: Array, noise: Array, ranges: Array
) -> Iterator[list[Array]]:
    """Families of matrices from (integrals, all x) to (integrals+, all u), each of one tuning and its calmer forms.

    Each loop has the most integral action that the caps on peak sensitivity and jitter allow. In the first family the
    loops are each tuned alone. In the others they are closed one after another, as on a plant whose loops interact.

    Args:
        outputs: The logged states to control, by their places in x.
        is_own: As (outputs, inputs), whether the two belong to one subsystem.
        noise: That of each of the `outputs`.
        ranges: That of each input.
    """
    size, inputs = model.B.shape
    system = np.block([[model.A, model.B], [model.C[outputs], np.zeros((len(outputs), inputs))]])
    plant = responses(system, size, _ANGLES)
    calmest = _thresholds.JITTER * ranges / (MEAN_SIZE * np.sqrt(2) * noise[:, None] + 1e-300)

    def family(pairs: _Pairs, gains: list[tuple[float, float]], calmer: int = 1) -> list[Array]:
        sums = np.zeros((len(pairs), len(pairs) + len(model.C)))
        commands = np.zeros((inputs, sums.shape[1]))
        for loop, ((output, driven), (proportional, integral)) in enumerate(zip(pairs, gains, strict=True)):
            places = [loop, len(pairs) + outputs[output]]
            sums[loop, places] = 1
            commands[driven, places] = -integral, -proportional
        return [np.vstack([sums, commands / (calmer * detuning)]) for detuning in _DETUNINGS]

    def pairing(angles: slice) -> _Pairs:
        effects = np.abs(plant[angles]).mean(axis=0) * ranges + 1e-300
        return paired(effects * np.where(is_own, _OWN, 1))

    pairs = pairing(_SLOW)
    yield family(pairs, [_tuned(plant[:, output, driven], calmest[output, driven]) for output, driven in pairs])
    orders = [order for one in (pairs, pairing(_QUICK)) for order in (tuple(one), tuple(one[::-1]))]
    tunings = {order: _in_turn(plant, order, calmest) for order in dict.fromkeys(orders)}
    for calmer in _FAR_CALMER:
        yield from (family(order, gains, calmer) for order, gains in tunings.items())


def _in_turn(plant: Array, pairs: _Pairs, calmest: Array) -> list[tuple[float, float]]:
    """Each loop's gains, on the `plant` (angles, outputs, inputs) with the loops before it closed."""
    gains = []
    for output, driven in pairs:
        proportional, integral = _tuned(plant[:, output, driven], calmest[output, driven])
        law = proportional + integral / (np.exp(1j * _ANGLES) - 1)
        closed = law / (1 + law * plant[:, output, driven])
        plant = plant - plant[:, :, [driven]] * closed[:, None, None] * plant[:, [output]]
        gains.append((proportional, integral))
    return gains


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

"""The performance output z of a subsystem, from the keys of a network file."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from dhinf_ros._arrays import Array, spans
from dhinf_ros._errors import BadInput, within
from dhinf_ros._network.schema import FilterKeys, NetworkKeys, SubsystemKeys
from dhinf_ros._network.validation import matrix, unknown


@dataclass(frozen=True, eq=False)
class Weighting:
    """Replaces the value r of one `row` of z by C f + D r, where f+ = A f + B r.

    The controller runs the filter, so it computes r from what it knows: `from_outputs` holds the coefficients
    of the measured outputs by subsystem, and `from_inputs` those of its own inputs. `B` and `C` are vectors.
    """

    row: int
    A: Array
    B: Array
    C: Array
    D: float
    from_outputs: dict[str, Array]
    from_inputs: Array


Realisation = tuple[Array, Array, Array, float]
"""A, B, C and D of a discrete-time filter with one input and one output."""


def rate_filter(sample_time: float) -> Realisation:
    """The change since the sample before, in units per second."""
    return np.zeros((1, 1)), np.ones(1), np.array([-1 / sample_time]), 1 / sample_time


def sampled_filter(keys: FilterKeys, sample_time: float) -> Realisation:
    """The filter of a network file by Tustin's rule, with states of the size of its input."""
    from scipy.linalg import solve_discrete_lyapunov
    from scipy.signal import bilinear, tf2ss

    numerator, denominator = (np.trim_zeros(np.array(side), "f") for side in keys.polynomials)
    if not 0 < len(numerator) <= len(denominator) or len(denominator) < 2:
        raise BadInput("expected a denominator of degree 1 or more, and a non-zero numerator of at most that degree")
    if np.roots(denominator).real.max() >= 0:
        raise BadInput("found a pole that is not stable, expected a stable filter; use `integral` for an integrator")
    A, B, C, D = tf2ss(*bilinear(numerator, denominator, 1 / sample_time))
    try:
        change = np.linalg.cholesky(solve_discrete_lyapunov(A, B @ B.T))
    except np.linalg.LinAlgError:
        raise BadInput("found poles too slow for this sample time; use a lower order") from None
    return np.linalg.solve(change, A @ change), np.linalg.solve(change, B)[:, 0], (C @ change)[0], float(D.item())


def performance_rows(
    own: SubsystemKeys, outputs: Mapping[str, Array], keys: NetworkKeys
) -> tuple[Array, tuple[Weighting, ...]]:
    """Cz, on (x, the neighbours' x, u), and its filters. `outputs` holds C for the subsystem and each neighbour."""
    Cz = _unfiltered(own, {name: C.shape[1] for name, C in outputs.items()})
    names = [str(row) for row in range(len(Cz))] if own.performance else list(_weights(own))
    weightings = []
    for name, given in own.filters.items():
        with within(f"filters.{name}: "):
            if name not in names:
                raise BadInput(unknown("row of z", name, names))
            weightings.append(_weighting(Cz, names.index(name), sampled_filter(given, keys.sample_time), outputs))
    for name, weight in own.rate_weights.items():
        column = Cz.shape[1] - len(own.inputs) + own.inputs.index(name)
        Cz = np.vstack([Cz, weight * np.eye(1, Cz.shape[1], column)])
        weightings.append(_weighting(Cz, len(Cz) - 1, rate_filter(keys.sample_time), outputs))
    return Cz, tuple(weightings)


def _weighting(Cz: Array, row: int, realisation: Realisation, outputs: Mapping[str, Array]) -> Weighting:
    places = spans(C.shape[1] for C in outputs.values())
    from_outputs = {}
    for (name, C), place in zip(outputs.items(), places, strict=True):
        wanted = Cz[row, place]
        if wanted.any():
            from_outputs[name] = wanted @ C.T @ np.linalg.inv(C @ C.T)
            if np.abs(from_outputs[name] @ C - wanted).max() > 1e-12 * np.abs(wanted).max():
                raise BadInput(f"the controller runs the filter, so the states of {name} in this row must be measured")
    return Weighting(row, *realisation, from_outputs, Cz[row, places[-1].stop :])


def _weights(own: SubsystemKeys) -> dict[str, float]:
    """With none stated, 1 for each controlled output, and for every output if the file does not tell them apart."""
    if own.weights or own.controlled is None:
        return own.weights or dict.fromkeys(own.states, 1.0)
    return dict.fromkeys(own.controlled, 1.0) or {own.states[0]: 0.0}


def _unfiltered(own: SubsystemKeys, sizes: dict[str, int]) -> Array:
    width = sum(sizes.values()) + len(own.inputs)
    weights = _weights(own) if own.performance is None else own.weights or {}
    columns = dict(zip(own.inputs, range(sum(sizes.values()), width), strict=True))
    columns |= {state: column for column, state in enumerate(own.states)}
    weighted = np.zeros((len(weights), width))
    weighted[range(len(weights)), [columns[signal] for signal in weights]] = list(weights.values())
    if own.performance is None:
        return weighted
    if set(weights) & set(own.states):
        raise BadInput(
            "performance: found 'weights' too, expected one of the two; beside it they may weigh inputs only"
        )
    if not own.performance.C:
        raise BadInput("performance.C: found no block, expected one for this subsystem or a neighbour")
    rows, blocks = None, {}
    for other, given in own.performance.C.items():
        if other not in sizes:
            raise BadInput(f"performance.C: {unknown('neighbour', other, sizes)}")
        blocks[other] = matrix(given, f"performance.C.{other}", rows, sizes[other])
        rows = len(blocks[other])
    assert rows is not None
    shape = rows, len(own.inputs)
    Dz = np.zeros(shape) if own.performance.D is None else matrix(own.performance.D, "performance.D", *shape)
    Cz = np.hstack([*(blocks.get(other, np.zeros((rows, size))) for other, size in sizes.items()), Dz])
    return np.vstack([Cz, weighted])

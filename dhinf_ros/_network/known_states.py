"""The states that a controller knows exactly, because it computes them, as one linear system."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from dhinf_ros._arrays import Array, spans

if TYPE_CHECKING:
    from dhinf_ros._network.model import Structure


@dataclass(frozen=True, eq=False)
class KnownStates:
    """k+ = A k + Bu u + sum_j By[j] y_j, over the subsystem and any neighbour that a weighting filter reads.

    The slices locate the parts of k. The input that acts on the plant is `acting_k` k + `acting_u` u, and the
    performance output is `z_k` k + `z_direct` (x, the neighbours' x, u).
    """

    A: Array
    Bu: Array
    By: dict[str, Array]
    integrators: slice
    weightings: slice
    delayed: slice
    memory: slice
    acting_k: Array
    acting_u: Array
    z_k: Array
    z_direct: Array

    @property
    def size(self) -> int:
        return len(self.A)

    def following(self, known: Array, outputs: Mapping[str, Array], inputs: Array) -> Array:
        """k+. The arguments are vectors, or matrices with a row for each entry."""
        return self.A @ known + self.Bu @ inputs + sum(gain @ outputs[name] for name, gain in self.By.items())

    def acting(self, known: Array, inputs: Array) -> Array:
        """The input that reaches the plant in this sample."""
        return self.acting_k @ known + self.acting_u @ inputs


def known_states_of(own: "Structure") -> KnownStates:
    """The integrators, the weighting filters, the delayed inputs and the memory of a subsystem, in that order."""
    bank, outputs = own.memory.bank, len(own.C)
    filters = [len(weighting.A) for weighting in own.weightings]
    integrators, weightings, delayed, memory = spans(
        [len(own.integrators), sum(filters), own.delay * own.m, bank.order * (own.n + own.m)]
    )
    size = memory.stop
    A, Bu, By = np.zeros((size, size)), np.zeros((size, own.m)), {own.name: np.zeros((size, outputs))}
    z_k = np.zeros((len(own.Cz) + len(own.integrators), size))
    z_direct = np.vstack([own.Cz, np.zeros((len(own.integrators), own.Cz.shape[1]))])

    for index, (output, weight) in enumerate(own.integrators):
        A[index, index] = 1
        By[own.name][index, output] = own.sample_time
        z_k[len(own.Cz) + index, index] = weight

    for weighting, span in zip(own.weightings, spans(filters), strict=True):
        rows = slice(weightings.start + span.start, weightings.start + span.stop)
        A[rows, rows] = weighting.A
        Bu[rows] = np.outer(weighting.B, weighting.from_inputs)
        for name, coefficients in weighting.from_outputs.items():
            By.setdefault(name, np.zeros((size, len(coefficients))))[rows] = np.outer(weighting.B, coefficients)
        z_k[weighting.row, rows] = weighting.C
        z_direct[weighting.row] *= weighting.D

    acting_k, acting_u = np.zeros((own.m, size)), np.eye(own.m)
    if own.delay:
        A[delayed, delayed] = np.eye(own.delay * own.m, k=-own.m)
        Bu[delayed] = np.eye(own.delay * own.m, own.m)
        acting_k, acting_u = np.eye(own.m, size, delayed.stop - own.m), np.zeros((own.m, own.m))

    if bank.order:
        drive = np.kron(np.eye(own.n + own.m), bank.B[:, None])
        A[memory, memory] = np.kron(np.eye(own.n + own.m), bank.A)
        A[memory] += drive[:, own.n :] @ acting_k
        Bu[memory] = drive[:, own.n :] @ acting_u
        By[own.name][memory] = drive[:, : own.n] @ own.C.T  # with memory, C only orders the states
    return KnownStates(A, Bu, By, integrators, weightings, delayed, memory, acting_k, acting_u, z_k, z_direct)

"""Matrix helpers. All of them act on the last two axes, so they serve stacks of matrices too."""

from collections.abc import Iterable, Sequence
from functools import lru_cache
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

MEAN_SIZE = np.sqrt(2 / np.pi)  # of a Gaussian, in deviations


def spans(sizes: Iterable[int]) -> list[slice]:
    """Give each size its own consecutive range."""
    return [slice(start, end) for start, end in pairwise(accumulate(sizes, initial=0))]


def selectors(*sizes: int) -> Sequence[Array]:
    """The matrices that pick each part out of a vector whose parts have these sizes. They are read-only."""
    return _small_selectors(*sizes) if sum(sizes) < 64 else _selectors(*sizes)


def _selectors(*sizes: int) -> Sequence[Array]:
    identity = np.eye(sum(sizes))
    identity.flags.writeable = False
    return tuple(identity[span] for span in spans(sizes))


_small_selectors = lru_cache(maxsize=256)(_selectors)


def tr(matrix: Array) -> Array:
    return matrix.swapaxes(-1, -2)


def symmetric(matrix: Array) -> Array:
    return (matrix + tr(matrix)) / 2


@lru_cache(maxsize=16)
def packed_symmetric(size: int) -> tuple[Array, Array]:
    """A symmetric matrix as a vector: `matrix.take(first)` packs its lower triangle, `vector[second]` unpacks it."""
    rows, columns = np.triu_indices(size)
    places = np.empty((size, size), dtype=int)
    places[rows, columns] = places[columns, rows] = np.arange(len(rows))
    return columns * size + rows, places


def block(rows: Sequence[Sequence[Array | None]]) -> Array:
    """Join blocks, where None is a zero block and leading axes broadcast."""
    present = [(i, j, part) for i, row in enumerate(rows) for j, part in enumerate(row) if part is not None]
    heights, widths = [0] * len(rows), [0] * max(map(len, rows))
    for i, j, part in present:
        heights[i], widths[j] = part.shape[-2:]
    stacked = [part.shape[:-2] for _, _, part in present if part.ndim > 2]
    joined = np.zeros((*(np.broadcast_shapes(*stacked) if stacked else ()), sum(heights), sum(widths)))
    down, across = spans(heights), spans(widths)
    for i, j, part in present:
        joined[..., down[i], across[j]] = part
    return joined


def beside(*parts: Array) -> Array:
    return block([parts])


def above(*parts: Array) -> Array:
    return block([[part] for part in parts])


def diagonal(*parts: Array) -> Array:
    return block([[*[None] * i, part] for i, part in enumerate(parts)])


def mirrored(lower: Sequence[Sequence[Array | None]]) -> Array:
    """The symmetric block matrix with this lower triangle."""
    rows = [list(row) for row in lower]
    for i, row in enumerate(rows):
        row += [None if (part := below[i]) is None else tr(part) for below in lower[i + 1 :]]
    return block(rows)


def root(matrix: Array) -> Array:
    """The symmetric square root, with negative eigenvalues taken as zero."""
    values, vectors = np.linalg.eigh(symmetric(matrix))
    return (vectors * np.sqrt(np.maximum(values, 0))[..., None, :]) @ tr(vectors)


def gram(rows: Array) -> Array:
    """The quadratic form |rows v|^2 on v. The rows may be complex."""
    return np.asarray(tr(rows.conj()) @ rows)


def spectral_radius(matrix: Array) -> float:
    """The size of the largest eigenvalue, or 0 if there is none."""
    return float(np.abs(np.linalg.eigvals(matrix)).max(initial=0))


def triangle(matrix: Array) -> Array:
    """The R of a QR factorisation."""
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def kernel(matrix: Array) -> Array:
    """An orthonormal basis of the kernel."""
    _, values, vectors = np.linalg.svd(matrix)
    return vectors[int(np.sum(values > 1e-13 * values.max(initial=0.0))) :].T


def power_of_two(magnitude: Array | float) -> Array:
    """The nearest power of two, or 1 for zero. Scaling by it causes no rounding error."""
    return np.exp2(np.round(np.log2(np.where(np.asarray(magnitude) > 0, magnitude, 1.0))))


def rms(rows: Array) -> Array:
    return np.sqrt(np.einsum("...k,...k->...", rows, rows) / max(rows.shape[-1], 1))


def packed(arrays: Sequence[Array]) -> Array:
    """Real arrays of any shapes as one vector, for a message."""
    shapes = [number for array in arrays for number in (np.ndim(array), *np.shape(array))]
    return np.concatenate([[len(arrays), *shapes], *map(np.ravel, arrays)], dtype=float)


def unpacked(vector: Array) -> list[Array]:
    """The arrays that were `packed`."""
    shapes, place = [], 1
    for _ in range(int(vector[0])):
        end = place + 1 + int(vector[place])
        shapes.append(tuple(np.array(vector[place + 1 : end], dtype=int).tolist()))
        place = end
    parts = spans(int(np.prod(shape)) for shape in shapes)
    return [np.array(vector[place:][part]).reshape(shape) for part, shape in zip(parts, shapes, strict=True)]


def paired(effects: Array) -> list[tuple[int, int]]:
    """(row, column) pairs of positive `effects`, with each row and column in one at most, and the largest product.

    Each row counts relative to its largest entry, so that its unit does not matter.
    """
    best = effects.argmax(axis=1).tolist()
    if len(set(best)) == len(best):  # the usual case, which spares a design the slow import
        return list(enumerate(best))

    from scipy.optimize import linear_sum_assignment

    rows, columns = linear_sum_assignment(np.log(effects / effects.max(axis=1, keepdims=True) + 1e-12), maximize=True)
    return list(zip(rows.tolist(), columns.tolist(), strict=True))


def balancing(squares: Array, scales: Array) -> Array:
    """The scales d for which the peak of sum_ij squares_ij (d_i / d_j)^2 is about the least (Osborne's iteration).

    scipy's `matrix_balance` takes one matrix and gives only powers of two.

    Args:
        squares: (size, frequencies, size) The squared gains from j to i.
        scales: (size,) Where the iteration starts.
    """
    for _ in range(10):
        scaled = squares * (scales[:, None, None] / scales) ** 2
        totals = scaled.sum(axis=(0, 2)) + 1e-300
        at_peaks = np.tensordot(scaled, (totals / totals.max()) ** 4, axes=(1, 0)) + 1e-9 * totals.max()
        scales = scales * (at_peaks.sum(axis=0) / at_peaks.sum(axis=1)) ** 0.2
    return scales

"""Building and factoring one large front with LAPACK. Only a solve that has such fronts pays for importing scipy.

Only the upper triangle of a symmetric matrix counts here. Its transpose is the lower triangle in LAPACK's layout, so
nothing is copied on the way there.
"""

from functools import lru_cache, partial
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky
from scipy.linalg.blas import dsyrk, dtrsm, dtrsv
from threadpoolctl import ThreadpoolController

from dhinf_ros._arrays import Array
from dhinf_ros._solver.factors import factored

one_thread = partial(ThreadpoolController().limit, limits=1)
"""scipy brings a BLAS of its own, which a limit that was set before its import does not reach."""


class _RowBlock(NamedTuple):
    """Consecutive rows of a matrix that are consecutive in the front's head, or in its tail, too."""

    in_tail: bool
    target: slice
    source: slice


class _FrontPart(NamedTuple):
    part: int  # 0 for the head, 1 for the coupling and 2 for the tail
    target: tuple[slice, slice]
    source: tuple[slice, slice]
    transposed: bool


class LargeFactor:
    """Sums and factors a front, from symmetric matrices that each come after their places in it."""

    def __init__(self, size: int, eliminated: int, summands: list[tuple[Array, Array]]) -> None:
        kept = size - eliminated
        shapes = (eliminated, eliminated), (eliminated, kept), (kept, kept)
        parts = head, coupling, tail = [np.zeros(shape) for shape in shapes]
        for places, matrix in summands:
            for part, target, source, transposed in _pieces(places.astype(int).tobytes(), eliminated):
                view = parts[part][target]
                view += matrix[source].T if transposed else matrix[source]
        self._root = factored(head.T, partial(cholesky, lower=True, check_finite=False))
        self._coupling, self._tail = coupling.T, tail.T
        if kept:
            self._coupling = dtrsm(1.0, self._root, self._coupling, side=1, lower=1, trans_a=1, overwrite_b=1)
            self._tail = dsyrk(-1.0, self._coupling, beta=1.0, c=self._tail, lower=1, overwrite_c=1)

    def take_complement(self) -> Array:
        """The Schur complement on the tail, which is not kept."""
        complement = self._tail.T
        del self._tail
        return complement

    def forward(self, head: Array, tail: Array) -> Array:
        self._partial = np.array([self._solved(side, 0) for side in head[0].T]).T
        return tail - self._coupling @ self._partial

    def backward(self, mix: Array, tail: Array) -> Array:
        side = self._partial @ mix - self._coupling.T @ tail[0]
        return self._solved(side[:, 0], 1)[None, :, None]

    def _solved(self, side: Array, transposed: int) -> Array:
        """A front may eliminate nothing, which BLAS refuses."""
        return dtrsv(self._root, side, lower=1, trans=transposed) if len(side) else side


@lru_cache(maxsize=256)
def _pieces(packed_places: bytes, eliminated: int) -> list[_FrontPart]:
    """A matrix variable stays in one piece, so a few slices do the work of an index for each entry."""
    places = np.frombuffer(packed_places, dtype=int)
    starts = np.flatnonzero((np.diff(places, prepend=-2) != 1) | (places == eliminated)).tolist()
    runs = []
    for start, end in zip(starts, [*starts[1:], len(places)], strict=False):
        in_tail = bool(places[start] >= eliminated)
        first = int(places[start]) - (eliminated if in_tail else 0)
        runs.append(_RowBlock(in_tail, slice(first, first + end - start), slice(start, end)))
    pieces = []
    for down, across in combinations_with_replacement(runs, 2):
        source = down.source, across.source
        transposed = bool(places[down.source.start] > places[across.source.start])
        target = (across.target, down.target) if transposed else (down.target, across.target)
        pieces.append(_FrontPart(down.in_tail + across.in_tail, target, source, transposed))
    return pieces

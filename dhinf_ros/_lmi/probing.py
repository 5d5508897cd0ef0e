"""Reading the coefficients of matrices that are affine in a vector x, by evaluating them at a few x.

A probe of each variable alone shows, for one typical node, the entries that the variable moves. Variables that move
different entries can then share a probe, so a dozen probes serve every other node where hundreds would be needed.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._solver.problem import Block

_CACHED_ENTRIES = 1 << 17

Formula = Callable[[Array], list[Array]]
"""From probes, a row x each, to the matrices as (nodes, probes, rows, columns). Leading axes may be left out."""


def probed_alone(formula: Formula, count: int, entries: int) -> list[Block]:
    """The blocks of one node with `count` variables, whose matrices have that many `entries` in all."""
    together = max(8, _CACHED_ENTRIES // max(entries, 1))
    pieces = []
    for first in range(0, max(count, 1), together):
        probes = np.eye(min(together, count - first) + 1, count, first - 1)
        probes[0] = 0
        matrices = [_spread(matrix, 1, len(probes))[0] for matrix in formula(probes)]
        pieces.append([_moved(matrix, first) for matrix in matrices])
    blocks = []
    for matrix, found in zip(matrices, zip(*pieces, strict=True), strict=True):
        variables, rows, columns, values = map(np.concatenate, zip(*found, strict=True))
        used, local = np.unique(variables, return_inverse=True)
        blocks.append(Block(matrix[:1].copy(), used, local, rows, columns, values[None]))
    return blocks


def probed_together(
    formula_of: Callable[[slice], Formula], nodes: int, count: int, typical: list[Block]
) -> list[Block]:
    """The blocks of many nodes, in which no variable moves an entry that it leaves alone in the `typical` blocks."""
    probe_of = _shared_probes(typical, count)
    probes = (np.arange(probe_of.max(initial=0) + 1)[:, None] == probe_of).astype(float)
    together = max(1, 4 * _CACHED_ENTRIES // (len(probes) * sum(block.constant.size for block in typical)))
    blocks = [block.for_nodes(nodes) for block in typical]
    for first in range(0, nodes, together):
        some = slice(first, min(first + together, nodes))
        for block, matrix in zip(blocks, formula_of(some)(probes), strict=True):
            matrix = _spread(matrix, some.stop - first, len(probes))
            moved = matrix[:, probe_of[block.used[block.variables]], block.rows, block.columns]
            block.constant[some] = matrix[:, 0]
            block.values[some] = moved - matrix[:, 0, block.rows, block.columns]
    return blocks


class _Moved(NamedTuple):
    variables: Array
    rows: Array
    columns: Array
    values: Array


def _moved(matrix: Array, first: int) -> _Moved:
    """The entries of the lower triangle in which a probe differs from the first, which is zero."""
    differs = matrix[1:] != matrix[0]
    differs &= np.tri(matrix.shape[-1], dtype=bool)
    probes, rows, columns = np.unravel_index(np.flatnonzero(differs), differs.shape)
    return _Moved(first + probes, rows, columns, matrix[1 + probes, rows, columns] - matrix[0, rows, columns])


def _spread(matrix: Array, nodes: int, probes: int) -> Array:
    return np.broadcast_to(matrix, (nodes, probes, *matrix.shape[-2:]))


def _shared_probes(blocks: list[Block], count: int) -> Array:
    """For each variable, the first probe from 1 in which no other variable moves one of its entries."""
    moved: list[set[int]] = [set() for _ in range(count)]
    start = 0
    for block in blocks:
        places = start + block.rows * block.size + block.columns
        for variable, place in zip(block.used[block.variables].tolist(), places.tolist(), strict=True):
            moved[variable].add(place)
        start += block.size**2
    taken: list[set[int]] = []
    probe_of = np.empty(count, dtype=int)
    for variable, entries in enumerate(moved):
        free = next((probe for probe, others in enumerate(taken) if entries.isdisjoint(others)), len(taken))
        if free == len(taken):
            taken.append(set())
        taken[free] |= entries
        probe_of[variable] = 1 + free
    return probe_of

"""The local part of an interior-point iteration, for a batch of nodes at once."""

from typing import Any

import numpy as np

from dhinf_ros._arrays import Array, symmetric, tr
from dhinf_ros._solver.problem import Block
from dhinf_ros._solver.slopes import slopes_for

_START = 100.0
_SUSPECTED_ROWS = 100  # in all the matrices whose eigenvalues are computed before the rest are cleared


class Cone:
    """One block's slack S and dual Z, held as the Nesterov-Todd scaling R S R' = R^-T Z R^-1 = diag(l).

    Steps are taken in scaled coordinates, where both are near diag(l), so neither S nor Z is ever
    factored once it is badly conditioned.
    """

    def __init__(self, block: Block, variables: int, nodes: int) -> None:
        """Each node of the block has that many `variables`, and the whole network that many `nodes`."""
        self.block = block
        every, columns = slice(None), block.used
        # Where the block's variables lie in a batch's vectors and matrices. A slice is faster where it will do.
        self.variables: Any = every if len(columns) == variables else (every, columns)
        self.entries: Any = every if len(columns) == variables else (every, columns[:, None], columns)
        count, self.size = len(block.constant), block.size
        self.identity = np.eye(self.size)
        self.l = np.full((count, self.size), np.sqrt(_START / nodes))
        slack = np.maximum(_START, np.abs(block.constant).sum(axis=2))  # from far below F(0), no step is long
        self.R = self.identity * np.sqrt(self.l / slack)[:, :, None]
        self._slopes = slopes_for(block)
        on_diagonal = block.rows == block.columns
        # The trace of each F_k, for the barrier's damping.
        self.traces = block.values[:, on_diagonal] @ (block.variables[on_diagonal, None] == np.arange(len(columns)))
        self.project, self.hessian = self._slopes.project, self._slopes.hessian

    def linearise(self, x: Array) -> bool:
        """Scale the block at x, and return whether F(x) > 0 at every node."""
        self._slopes.scale(self.R)
        F = symmetric(self.R @ self.block.constant @ tr(self.R) + self._slopes.combine(x[self.variables]))
        self.L = self.l[:, :, None] * self.identity
        self.r = F - self.L
        self._unit = 1 / np.sqrt(self.l[:, :, None] * self.l[:, None, :])
        try:
            np.linalg.cholesky(F)
        except np.linalg.LinAlgError:
            return False
        return True

    def direct(self, dx: Array, D: Array) -> Array:
        """Set `steps` to ds = J' dx + r and dz = D - ds. Return the reciprocals of their steps to the boundary."""
        self.steps = np.empty((2, *D.shape))
        ds = np.add(self._slopes.combine(dx[self.variables]), self.r, out=self.steps[0])
        np.subtract(D, ds, out=self.steps[1])
        return _overshoots(self.steps * self._unit)

    def corrector_parts(self) -> tuple[Array, Array]:
        """The corrector's D is the first, plus sigma mu times the second."""
        product = self.steps[0] @ self.steps[1]
        second_order = (product + tr(product)) / (self.l[:, :, None] + self.l[:, None, :])
        return -self.L - second_order, self.identity / self.l[:, :, None]

    def advance(self, lengths: Array) -> None:
        """Step by the primal and the dual length."""
        root_S, root_Z = np.linalg.cholesky(self.L + lengths[:, None, None, None] * self.steps)
        # Near the central path these singular values are alike, so squaring them loses nothing.
        product = tr(root_Z) @ root_S
        squares, U = np.linalg.eigh(product @ tr(product))
        if not squares.min() > 0:
            raise np.linalg.LinAlgError
        self.l = np.sqrt(squares)
        self.R = tr(root_Z @ U) @ self.R / np.sqrt(self.l)[:, :, None]

    def dual(self) -> Array:
        """Z = R' diag(l) R, as (nodes, size, size)."""
        return tr(self.R) @ (self.R * self.l[:, :, None])


def summed_hessians(cones: list[Cone], nodes: int, variables: int) -> Array:
    """Each node's sum of J J' over the `cones` of one batch, as (nodes, variables, variables)."""
    total = np.zeros((nodes, variables, variables))
    for cone in cones:
        total[cone.entries] += cone.hessian(slice(None))
    return total


def _overshoots(stacks: Array) -> Array:
    """For each stack of matrices, minus its least eigenvalue, or 0.9 if that is more."""
    suspects = 1 + _SUSPECTED_ROWS // stacks.shape[-1]
    if stacks.shape[1] > 2 * suspects:
        return np.array([_overshoot_of_many(stack, suspects) for stack in stacks])
    return np.maximum(0.9, -np.linalg.eigvalsh(stacks)[..., 0].min(axis=1))


def _overshoot_of_many(steps: Array, suspects: int) -> float:
    """Few matrices come near the least eigenvalue, and a Cholesky factor clears the rest far faster than their own."""
    # Gershgorin's discs rank the suspects; the factorisation is what decides.
    reach = (np.abs(steps).sum(axis=2) - 2 * np.maximum(np.einsum("kii->ki", steps), 0)).max(axis=1)
    ranked = np.argsort(reach)[::-1]
    found = _overshoots(steps[None, ranked[:suspects]]).item()
    groups = [ranked[suspects:]]
    while groups:
        group = groups.pop()
        group = group[~(reach[group] <= found)]
        try:
            np.linalg.cholesky(steps[group] + found * (1 + 1e-12) * np.eye(steps.shape[-1]))
        except np.linalg.LinAlgError:
            if len(group) > suspects:
                groups += [group[len(group) // 3 + 1 :], group[: len(group) // 3 + 1]]
            else:
                found = np.maximum(found, _overshoots(steps[None, group]).item())
    return float(found)

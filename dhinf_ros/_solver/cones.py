"""The local part of an interior-point iteration, for a batch of nodes at once."""

import contextlib

import numpy as np

from dhinf_ros._arrays import Array, symmetric, tr
from dhinf_ros._solver.problem import Block
from dhinf_ros._solver.slopes import slopes_for

_START = 100.0
_SUSPECTS = 24


class Cone:
    """One block's slack S and dual Z, held as the Nesterov-Todd scaling R S R' = R^-T Z R^-1 = diag(l).

    Steps are taken in scaled coordinates, where both are near diag(l), so neither S nor Z is ever
    factored once it is badly conditioned.
    """

    def __init__(self, block: Block, nodes: int) -> None:
        self.block = block
        count, _, self.size, _ = block.slopes.shape
        self.identity = np.eye(self.size)
        self.l = np.full((count, self.size), np.sqrt(_START / nodes))
        self.R = np.tile(self.identity * (_START * nodes) ** -0.25, (count, 1, 1))
        self._slopes = slopes_for(block.slopes)

    def linearise(self, x: Array) -> tuple[Array, bool]:
        """Return the block's J J', and whether F(x) > 0 at every node."""
        hessian = self._slopes.scale(self.R)
        F = symmetric(self.R @ self.block.constant @ tr(self.R) + self._slopes.combine(x[:, self.block.columns]))
        self.L = self.l[:, :, None] * self.identity
        self.r = F - self.L
        try:
            np.linalg.cholesky(F)
        except np.linalg.LinAlgError:
            return hessian, False
        return hessian, True

    def project(self, *matrices: Array) -> Array:
        """J vec(M), a column for each M."""
        return np.stack([self._slopes.project(matrix) for matrix in matrices], axis=-1)

    def direct(self, dx: Array, D: Array) -> tuple[float, float]:
        """Set ds = J' dx + r and dz = D - ds. Return the reciprocals of their steps to the boundary, if over 0.9."""
        self.ds = symmetric(self._slopes.combine(dx[:, self.block.columns])) + self.r
        self.dz = D - self.ds
        unit = 1 / np.sqrt(self.l[:, :, None] * self.l[:, None, :])
        return _overshoot(self.ds * unit), _overshoot(self.dz * unit)

    def corrector_parts(self) -> tuple[Array, Array]:
        """The corrector's D is the first, plus sigma mu times the second."""
        product = self.ds @ self.dz
        second_order = (product + tr(product)) / (self.l[:, :, None] + self.l[:, None, :])
        return -self.L - second_order, self.identity / self.l[:, :, None]

    def advance(self, primal: float, dual: float) -> None:
        root_S = np.linalg.cholesky(self.L + primal * self.ds)
        root_Z = np.linalg.cholesky(self.L + dual * self.dz)
        # Near the central path these singular values are alike, so squaring them loses nothing.
        product = tr(root_Z) @ root_S
        squares, U = np.linalg.eigh(product @ tr(product))
        if not squares.min() > 0:
            raise np.linalg.LinAlgError
        self.l = np.sqrt(squares)
        self.R = tr(root_Z @ U) @ self.R / np.sqrt(self.l)[:, :, None]

    def dual(self) -> Array:
        return tr(self.R) @ (self.R * self.l[:, :, None])


def _overshoot(steps: Array) -> float:
    """Minus the least eigenvalue in the stack, or 0.9 if that is more.

    Few matrices come near the least, and a Cholesky factor clears the rest far faster than their eigenvalues.
    """
    if len(steps) > 4 * _SUSPECTS:
        # Gershgorin's discs rank the suspects; the factorisation is what decides.
        reach = (np.abs(steps).sum(axis=2) - 2 * np.maximum(np.einsum("kii->ki", steps), 0)).max(axis=1)
        found = _overshoot(steps[np.argpartition(reach, -_SUSPECTS)[-_SUSPECTS:]])
        steps = steps[~(reach <= found)]
        with contextlib.suppress(np.linalg.LinAlgError):
            np.linalg.cholesky(steps + found * (1 + 1e-12) * np.eye(steps.shape[-1]))
            return found
    return float(np.maximum(0.9, -np.linalg.eigvalsh(steps)[:, 0].min()))

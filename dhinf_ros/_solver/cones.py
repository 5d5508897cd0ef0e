"""The local part of an interior-point iteration, for a batch of nodes at once."""

import numpy as np

from dhinf_ros._arrays import Array, symmetric, tr
from dhinf_ros._solver.problem import Block

_START = 100.0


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
        self._flat = block.slopes.reshape(count, -1, self.size**2)
        # Symmetric matrices are vectorised by their upper triangle, weighted to keep inner products.
        rows, columns = np.triu_indices(self.size)
        self._upper = rows * self.size + columns
        self._weight = np.where(rows == columns, 1.0, 2.0)
        self._mirror = np.empty((self.size, self.size), dtype=int)
        self._mirror[rows, columns] = self._mirror[columns, rows] = np.arange(len(rows))
        self.J = np.empty((count, len(block.columns), len(rows)))
        self._chunk = max(1, (1 << 15) // block.slopes[0].size)

    def linearise(self, x: Array) -> tuple[Array, bool]:
        """Return the block's J J', and whether F(x) > 0 at every node."""
        count, variables, _ = self.J.shape
        hessian = np.empty((count, variables, variables))
        for start in range(0, count, self._chunk):  # a chunk's products stay in the cache
            part = slice(start, start + self._chunk)
            right = np.ascontiguousarray(tr(self.R[part]))
            half = (self._flat[part].reshape(len(right), -1, self.size) @ right).reshape(self.block.slopes[part].shape)
            scaled = self.R[part, None] @ half
            self.J[part] = np.take(scaled.reshape(len(right), variables, -1), self._upper, axis=2)
            hessian[part] = (self.J[part] * self._weight) @ tr(self.J[part])
        F = self.block.constant + (x[:, None, self.block.columns] @ self._flat).reshape(self.R.shape)
        self.scaled_F = symmetric(self.R @ F @ tr(self.R))
        self.L = self.l[:, :, None] * self.identity
        self.r = self.scaled_F - self.L
        try:
            np.linalg.cholesky(self.scaled_F)
        except np.linalg.LinAlgError:
            return hessian, False
        return hessian, True

    def project(self, *matrices: Array) -> Array:
        """J vec(M), a column for each M."""
        stacked = np.stack([matrix.reshape(len(matrix), -1)[:, self._upper] for matrix in matrices], axis=-1)
        return self.J @ (stacked * self._weight[:, None])

    def direct(self, dx: Array, D: Array) -> tuple[float, float]:
        """Set ds = J' dx + r and dz = D - ds. Return the reciprocals of their steps to the boundary."""
        self.ds = (dx[:, None, self.block.columns] @ self.J)[:, 0][:, self._mirror] + self.r
        self.dz = D - self.ds
        unit = 1 / np.sqrt(self.l[:, :, None] * self.l[:, None, :])
        values = np.linalg.eigvalsh(self.ds * unit)
        primal = -float(values[:, 0].min())
        if D is self.predictor:  # then dz is -I - ds in these units
            return primal, 1 + float(values[:, -1].max())
        return primal, -float(np.linalg.eigvalsh(self.dz * unit)[:, 0].min())

    def predict(self) -> Array:
        self.predictor = -self.L
        return self.predictor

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

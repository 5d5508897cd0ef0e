"""The quadratic program of a plan, by DAQP's dual active-set method."""

import numpy as np

from dhinf_ros._arrays import Array

_ITERATIONS = 10  # for each unknown; they bound a solve's time, and about one is usual
_TOLERANCE = 1e-6  # of the largest excess
_UNBOUNDED = 1e30  # as the solver has it


class LeastDistance:
    """Finds the shortest z with low <= `rows` z <= high. Each solve starts from the one before."""

    def __init__(self, rows: Array) -> None:
        import daqp

        self._sizes = np.linalg.norm(rows, axis=1) + 1e-300
        unknowns, far = rows.shape[1], np.full(len(rows), _UNBOUNDED)
        self._solver = daqp.Model()
        self._solver.setup(np.eye(unknowns), np.zeros(unknowns), rows / self._sizes[:, None], far, -far)
        self._solver.settings = {"iter_limit": _ITERATIONS * unknowns, "primal_tol": _TOLERANCE}

    def solve(self, low: Array, high: Array) -> tuple[Array, Array] | None:
        """z and the multipliers, for bounds (rows,) that exclude z = 0. None if no solution was found in time."""
        with np.errstate(over="ignore"):
            low, high = low / self._sizes, high / self._sizes
        unit = max(low.max(), -high.min())
        if not np.isfinite(unit):
            return None
        self._solver.update(bupper=np.fmin(high / unit, _UNBOUNDED), blower=np.fmax(low / unit, -_UNBOUNDED))
        z, _, flag, details = self._solver.solve()
        return (unit * z, details["lam"]) if flag > 0 and np.isfinite(z).all() else None

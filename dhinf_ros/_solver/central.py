"""The same inequalities as one cvxpy program."""

import warnings
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from dhinf_ros._arrays import Array, spans
from dhinf_ros._distributed.site import Site, Steps
from dhinf_ros._solver.problem import Accuracy, Batch, Block, Foreseer, Key, Point, Solution, Watcher

OPTIONS: dict[str, dict[str, Any]] = {
    "clarabel": {"solver": "CLARABEL"},
    "scs": {"solver": "SCS", "eps_abs": 1e-6, "eps_rel": 1e-6, "max_iters": 50_000},
}


@dataclass(frozen=True)
class Central:
    """These solvers stop on the boundary of the LMIs or just past it, where nothing can be certified.

    So a second solve finds a point well inside at a slightly higher cost, and the candidates lie between.
    """

    name: str

    def __call__(
        self, site: Site, batches: list[Batch], accuracy: Accuracy, watch: Watcher, foresee: Foreseer | None = None
    ) -> Steps[Solution]:
        yield from ()
        indices, x, cost, matrices = as_one_program(batches)
        margin = cp.Variable()
        constraints = [matrix >> 0 for _, matrix in matrices]
        status = self._solve(cp.Problem(cp.Minimize(cost @ x), constraints))
        if status in (cp.INFEASIBLE, cp.INFEASIBLE_INACCURATE) or x.value is None:
            return Solution("infeasible" if status == cp.INFEASIBLE else "failed", detail=f"{self.name} says {status}")
        blame = dict.fromkeys(site.hosted, 0.0)
        for (name, _), constraint in zip(matrices, constraints, strict=True):
            blame[name] += float(np.trace(constraint.dual_value))
        optimum = np.array(x.value)
        watch(0, float(cost @ optimum), True)
        candidates = [optimum]
        room = max(abs(cost @ optimum), accuracy.floor)
        for slack in (4 * accuracy.relative, 0.04, 1.0):
            inside = [matrix >> margin * np.eye(matrix.shape[0]) for _, matrix in matrices]
            ceiling = cost @ x <= cost @ optimum + slack * room
            self._solve(cp.Problem(cp.Maximize(margin), [*inside, ceiling, margin <= 1]))
            if x.value is not None and all(np.linalg.eigvalsh(matrix.value)[0] > 0 for _, matrix in matrices):
                candidates = [optimum + share * (x.value - optimum) for share in (1, 0.25)]
                break
        points = [Point([point[index] for index in indices], float(cost @ point)) for point in candidates]
        return Solution("solved", points, blame)

    def _solve(self, problem: cp.Problem) -> str:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # "may be inaccurate": the certificate decides that
            try:
                problem.solve(**OPTIONS[self.name])
            except cp.SolverError:
                return "solver error"
        return str(problem.status)


def as_one_program(batches: list[Batch]) -> tuple[list[Array], cp.Variable, Array, list[tuple[str, cp.Expression]]]:
    """Where each batch's variables lie in the network's x, that x, its cost, and each node's matrices."""
    indices, size = _global_indices(batches)
    x, cost = cp.Variable(size), np.zeros(size)
    for batch, index in zip(batches, indices, strict=True):
        np.add.at(cost, index, np.broadcast_to(batch.cost, index.shape))
    matrices = [
        (name, _matrix(x, index[row], block, row))
        for batch, index in zip(batches, indices, strict=True)
        for block in batch.blocks
        for row, name in enumerate(batch.names)
    ]
    return indices, x, cost, matrices


def _global_indices(batches: list[Batch]) -> tuple[list[Array], int]:
    """For each batch, where each node's x lies in the network's vector."""
    sizes: dict[Key, int] = {}
    for batch in batches:
        for keys in batch.keys:
            sizes.update(zip(keys, batch.sizes, strict=True))
    where = dict(zip(sizes, spans(sizes.values()), strict=True))
    indices = [np.array([np.r_[tuple(where[key] for key in keys)] for keys in batch.keys]) for batch in batches]
    return indices, sum(sizes.values())


def _matrix(x: cp.Variable, index: Array, block: Block, node: int) -> cp.Expression:
    """One node's matrix. `index` says where its variables lie in x."""
    size, mirrored = block.size, block.rows != block.columns
    places = np.concatenate([block.rows * size + block.columns, (block.columns * size + block.rows)[mirrored]])
    variables, values = index[block.used[block.variables]], block.values[node]
    variables, values = np.concatenate([variables, variables[mirrored]]), np.concatenate([values, values[mirrored]])
    linear = sparse.csc_array((values, (places, variables)), shape=(size**2, x.size))
    linear.eliminate_zeros()
    return cp.reshape(linear @ x, (size, size), order="C") + block.constant[node]

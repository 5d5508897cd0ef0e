"""The set of systems that are consistent with a log, and what errors of the actuators add to it.

Each actuator applies (1 + margin delta) u, where delta is any stable filter of gain at most 1. The controller's
filters see the command u. But delta commutes with them and with the model, so with p_a the entries of p that one
actuator drives, the error in x+ is delta applied to margin M_a p_a. As M = center + R Delta H, that is two terms.
"""

from dataclasses import dataclass

import numpy as np

from dhinf_ros._arrays import Array, power_of_two, symmetric
from dhinf_ros._errors import BadInput
from dhinf_ros._network.regressor import Regressor


@dataclass(frozen=True, eq=False)
class ConsistencySet:
    """All M = center + R Delta H with ||Delta|| <= 1, where x(k+1) = M p(k) + w(k).

    In the paper's terms R R' is Rho and H' H is the inverse of G. For a subsystem with no memory p is its state,
    its neighbours' states and its input; for a lumped system M = [A B].

    Attributes:
        center: The best fit, of shape (n, q), for n logged states and q entries of p.
        R: The set's extent over the states, of shape (n, n).
        H: Its extent over the entries of p, of shape (q, q).

    Example:
        >>> models = dh.consistency_set(network, log, "a")
        >>> models.center.round(1)
        array([[0.9, 0.1, 1. ]])
        >>> models.contains(models.sample(np.random.default_rng(0)))
        True
    """

    center: Array
    R: Array
    H: Array

    @classmethod
    def exactly(cls, M: Array) -> "ConsistencySet":
        """The set that holds one known model."""
        return cls(M, np.zeros((len(M), len(M))), np.zeros((M.shape[1], M.shape[1])))

    def contains(self, M: Array, tolerance: float = 1e-9) -> bool:
        """Whether the model `M`, of the shape of `center`, has ||Delta|| <= 1 + `tolerance`."""
        if np.shape(M) != self.center.shape:
            raise BadInput(f"M has the shape {np.shape(M)}, expected {self.center.shape}")
        error = np.asarray(M) - self.center
        if not self.R.any():
            return bool(np.allclose(M, self.center, rtol=tolerance, atol=0))
        Delta = np.linalg.solve(self.H.T, np.linalg.solve(self.R, error).T)
        return bool(np.linalg.norm(Delta, 2) <= 1 + tolerance)

    def sample(self, rng: np.random.Generator, boundary: bool = False) -> Array:
        """A random M, drawn with `rng`. On the `boundary`, every singular value of Delta is one."""
        left, values, right = np.linalg.svd(rng.standard_normal(self.center.shape), full_matrices=False)
        values = np.ones_like(values) if boundary else rng.uniform(size=len(values))
        return self.center + self.R @ (left * values) @ right @ self.H

    def primal(self) -> Array:
        """The paper's matrix with bars: M is a member if and only if [-M'; I]' primal [-M'; I] >= 0."""
        self._require_interior()
        root_G = np.linalg.inv(self.H)
        outer = np.vstack([root_G, self.center @ root_G])
        form = -outer @ outer.T
        form[-len(self.R) :, -len(self.R) :] += self.R @ self.R.T
        return form

    def dual(self) -> Array:
        """The inverse of `primal`: M is a member if and only if [I; M]' dual [I; M] <= 0."""
        self._require_interior()
        outer = np.linalg.solve(self.R, np.hstack([-self.center, np.eye(len(self.R))]))
        form = outer.T @ outer
        form[: len(self.H), : len(self.H)] -= self.H.T @ self.H
        return symmetric(form)

    def _require_interior(self) -> None:
        if not self.R.any():
            raise BadInput("a set of one known model has no primal or dual parameterisation")


def actuator_errors(regressor: Regressor, models: ConsistencySet) -> list[tuple[Array, Array]]:
    """Pairs (R, H), each of which adds R d to x+, with no more energy in d than in margin H p. No entry is rounded."""
    blocks = []
    for entries in regressor.actuator_entries():
        picked = np.eye(regressor.size)[entries]
        effect = models.center[:, entries]
        if len(entries) <= len(effect):
            blocks.append((effect, picked))
        else:
            units = power_of_two(np.abs(effect).max(axis=1))
            blocks.append((np.diag(units), effect / units[:, None] @ picked))
        blocks.append((models.R, models.H[:, entries] @ picked))
    return [(R, H) for R, H in blocks if R.any() and H.any()]

"""The dynamic one-hop design, for output feedback.

    xi_i+ = sum_j AK_ij xi_j + BK_ij y_j,      u_i = sum_j CK_ij xi_j + DK_ij y_j

The multiplier lambda of each case is given. Ignoring a missing neighbour j means a_ij = Y_i Ahat_ij X_j,
which is linear only if the X or the Y are given too; a lossy design holds them in turn.

The variables are X_j, Y and (a, b, c, d)_j. Ahat_j is the block of Mhat on neighbour j, y_j = C_j x_j + Dv_j v_j, and
`row` joins blocks side by side. With g = gamma^2, and a dot for the transpose of the mirrored block,

    Pm = [ blkdiag [X_j, I, 0] ;  row [c_j, d_j C_j, d_j Dv_j] ]
    A  = [ Mhat Pm ;  row [a_j, Y Ahat_j + b_j C_j, b_j Dv_j] ]
    W  = [X_i, I; I, Y],     B = [I; Y] [Bw, R / sqrt(lambda)]

    [ blkdiag(W, I, 0) - Supply   .   .   .   .   ]
    [ 0                           I   .   .   .   ]
    [ A                           B   W   .   .   ]  > 0
    [ sqrt(lambda) H Pm           0   0   I   .   ]
    [ Cz Pm                       0   0   0   g I ]
"""

import numpy as np

from dhinf_ros._arrays import Array, above, beside, block, diagonal, mirrored
from dhinf_ros._lmi.affine import Values, Variables, supply
from dhinf_ros._lmi.one_hop import Case, OneHop, Pattern
from dhinf_ros._lmi.plant import LocalPlant


class Dynamic(OneHop):
    def order(self, n: int) -> int:
        return n

    def signal_sizes(self, plant: LocalPlant) -> list[int]:
        return [2 * member.n + member.Dv.shape[-1] for member in plant.members]

    def declare(self, plant: LocalPlant, v: Variables) -> None:
        if ("X", 0) not in plant.given:
            v.members("X", kind=4)
        if "Y" not in plant.given:
            v.private("Y", plant.n)
        for missing in self.patterns(plant):
            for j, member in enumerate(plant.members):
                if j not in missing:
                    v.private(("abcd", missing, j), plant.n + plant.m, member.n + len(member.C))

    def inequality(self, plant: LocalPlant, v: Values, case: Case) -> Array:
        v = {**plant.given, **v}
        n, sizes, identity = plant.n, self.signal_sizes(plant), np.eye(plant.n)
        Y, g = v["Y"], v[case.bound]
        blocks = [(block, np.sqrt(v["lambda", case, number])) for number, block in case.blocks(plant)]
        H = above(*(root_lambda * block.H for block, root_lambda in blocks))
        states, inputs, estimates = [], [], []
        for j, member in enumerate(plant.members):
            X, C, Dv = v["X", j], member.C, member.Dv
            Y_Ahat = Y @ plant.Mhat[..., plant.parts[j]]
            if j in case.missing:
                a, b = Y_Ahat @ X, np.zeros((n, C.shape[-2]))
                c, d = np.zeros((plant.m, member.n)), np.zeros((plant.m, C.shape[-2]))
            else:
                a, b, c, d = _split(v["abcd", case.missing, j], n, member.n)
            states.append(beside(X, np.eye(member.n), np.zeros((member.n, Dv.shape[-1]))))
            inputs += [c, d @ C, d @ Dv]
            estimates += [a, Y_Ahat + b @ C, b @ Dv]
        Pm = above(diagonal(*states), beside(*inputs))
        own_noise = np.eye(sum(sizes))[2 * n : sizes[0]]
        A = above(plant.Mhat @ Pm, beside(*estimates)) + above(identity, Y) @ (plant.Bv @ own_noise)
        W = block([[v["X", 0], identity], [identity, Y]])
        B = above(identity, Y) @ beside(plant.Bw, *(block.R / root_lambda for block, root_lambda in blocks))
        stored = diagonal(W, np.eye(len(own_noise)), np.zeros(2 * [sum(sizes[1:])]))
        return mirrored(
            [
                [stored - supply(plant, v, case.bound, sizes)],
                [None, np.eye(B.shape[-1])],
                [A, B, W],
                [H @ Pm, None, None, np.eye(H.shape[-2])],
                [plant.Cz @ Pm, None, None, None, g * np.eye(plant.Cz.shape[-2])],
            ]
        )

    def gain(self, plant: LocalPlant, v: Values, missing: Pattern, j: int) -> Array:
        """[AK, BK; CK, DK] for member j, by undoing the change of variables to (a, b, c, d)."""
        Y, C = v["Y"], plant.members[j].C
        X_inverse = np.linalg.inv(v["X", j])
        Ahat, Bhat = plant.Mhat[:, plant.parts[j]], plant.Mhat[:, plant.parts[-1]]
        a, b, c, d = _split(v["abcd", missing, j], plant.n, plant.members[j].n)
        N = np.linalg.inv(v["X", 0]) - Y
        BK = np.linalg.solve(N, b - Y @ Bhat @ d)
        AK = np.linalg.solve(N, (a - Y @ Bhat @ c) @ X_inverse - Y @ Ahat) - BK @ C
        return block([[AK, BK], [c @ X_inverse - d @ C, d]])

    def coordinates(self, plant: LocalPlant, v: Values, j: int) -> Array:
        member = plant.members[j]
        identity = np.eye(member.n) / member.x_unit
        change = block([[np.linalg.solve(v["X", j], identity), None], [-identity, identity]])
        return diagonal(change, np.eye(member.Dv.shape[1]) / plant.w_unit)

    def storage(self, plant: LocalPlant, v: Values) -> Array:
        return block([[v["X", 0], np.eye(plant.n)], [np.eye(plant.n), v["Y"]]])

    def multiplier(self, v: Values, case: Case, block: int) -> float:
        return float(v["lambda", case, block].item())


def _split(abcd: Array, rows: int, columns: int) -> tuple[Array, Array, Array, Array]:
    top, bottom = abcd[..., :rows, :], abcd[..., rows:, :]
    return top[..., :columns], top[..., columns:], bottom[..., :columns], bottom[..., columns:]

"""What a relative error of every actuator adds to a subsystem's uncertain model.

Each actuator applies (1 + margin delta) u, where delta is any stable filter of gain at most 1. The controller's
filters see the command u. But delta commutes with them and with the model, so with p_a the entries of p that one
actuator drives, the error in x+ is delta applied to margin M_a p_a. As M = center + R Delta H, that is two terms.
"""

import numpy as np

from dhinf_ros._arrays import Array, power_of_two
from dhinf_ros._identification.sets.consistency import ConsistencySet
from dhinf_ros._network.regressor import Regressor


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

"""Whether a sum of Hermitian forms, one for each node, is positive definite: by elimination along the tree."""

from collections.abc import Mapping

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._distributed.site import Site, Steps
from dhinf_ros._solver.planning import Front


def log_determinants(site: Site, fronts: Mapping[str, Front], forms: Mapping[str, Array]) -> Steps[Array]:
    """`forms` holds a stack of complex matrices for each hosted node, on its variables.

    Every site gets the log-determinant of each sum in the stack, or minus infinity if it is not positive definite.
    """
    count = len(next(iter(forms.values())))
    total, complements = np.zeros(count), {}
    for child, message in (yield from site.from_children()).items():
        total += message[:count]
        size = len(fronts[site.hosted[0]].children[child])
        complements[child] = np.array(message[count:]).view(complex).reshape(count, size, size)
    for name in site.hosted:
        front = fronts[name]
        matrix = np.zeros((count, front.size, front.size), dtype=complex)
        own = np.array(front.own, dtype=int)
        matrix[:, own[:, None], own] = forms[name]
        for child, places in front.children.items():
            theirs = np.array(places, dtype=int)
            matrix[:, theirs[:, None], theirs] += complements.pop(child)
        for _ in range(front.eliminated):
            pivot = matrix[:, 0, 0].real
            positive = pivot > 0
            total += np.where(positive, np.log(np.where(positive, pivot, 1)), -np.inf)
            column = matrix[:, 1:, :1] / np.where(positive, pivot, np.inf)[:, None, None]
            matrix = matrix[:, 1:, 1:] - column * matrix[:, :1, 1:]
        complements[name] = matrix
    packed = np.ascontiguousarray(matrix).ravel().view(float)
    total = (yield from site.ask_parent(np.concatenate([total, packed])))[:count]
    yield from site.to_children(lambda _: total)
    return total

"""Elimination along the tree: which variables each node eliminates, and with that, whether a sum is definite.

A variable is eliminated at the lowest tree node whose subtree holds all its users. A node's front is its own
variables and its children's separators: first those that it eliminates, then its own separator.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._distributed.site import Site, Steps
from dhinf_ros._solver.problem import Effort, Key, front_effort

Declared = tuple[list[Key], list[int], list[int]]
"""A node's variables: the key of each, its size, and the number of nodes that hold it."""
_Variables = dict[Key, list[int]]  # size, users seen in the subtree, users in all


@dataclass
class Front:
    """`own` and `children` are positions within the front, which starts at `row` and `entry` of the site's arrays."""

    height: int
    size: int
    eliminated: int
    own: list[int]
    children: dict[str, list[int]]
    row: int = 0
    entry: int = 0


class FrontPlan(NamedTuple):
    """The hosted fronts. The other two are the greatest of any site, so that every site has the same."""

    fronts: dict[str, Front]
    largest_separator: int
    effort: Effort


def planned(site: Site, declared: Mapping[str, Declared], own: Effort, kept_whole: bool = True) -> Steps[FrontPlan]:
    """Plan the fronts, and refuse if any site would pass the caps with their efforts and its `own` besides."""
    separators: dict[str, _Variables] = {}
    worst = np.zeros(3)  # the largest separator, and the effort
    for child, message in (yield from site.from_children()).items():
        worst = np.maximum(worst, message[:3])
        separators[child] = {(a, b, c): counts for a, b, c, *counts in message[3:].astype(int).reshape(-1, 6).tolist()}
    fronts: dict[str, Front] = {}
    largest = 0
    for name in site.hosted:
        below = {child: separators.pop(child) for child in site.tree.children[name]}
        height = 1 + max((fronts[child].height for child in below if child in fronts), default=0)
        fronts[name], separators[name] = _plan_front(*declared[name], below, height)
        own = own.plus(front_effort(fronts[name].size, fronts[name].eliminated, kept_whole))
        largest = max(largest, fronts[name].size - fronts[name].eliminated)
        if own.excessive and site.whole:
            break
    rows = [(*key, *counts) for key, counts in separators[name].items()]
    worst = np.maximum(worst, [largest, own.seconds, own.bytes])
    worst = (yield from site.ask_parent(np.r_[worst, np.ravel(rows)]))[:3]
    yield from site.to_children(lambda _: worst)
    plan = FrontPlan(fronts, int(worst[0]), Effort(*worst[1:].tolist()))
    plan.effort.check(plan.largest_separator)
    return plan


def _plan_front(
    keys: list[Key], sizes: list[int], users: list[int], below: dict[str, _Variables], height: int
) -> tuple[Front, _Variables]:
    held = {key: [size, 1, everyone] for key, size, everyone in zip(keys, sizes, users, strict=True)}
    for separator in below.values():
        for key, (size, seen, everyone) in separator.items():
            held.setdefault(key, [size, 0, everyone])[1] += seen
    separator = {key: counts for key, counts in held.items() if counts[1] < counts[2]}
    where, end = {}, 0
    for key in [*(key for key in held if key not in separator), *separator]:
        where[key] = range(end, end := end + held[key][0])

    def positions(variables: list[Key] | _Variables) -> list[int]:
        return [position for key in variables for position in where[key]]

    eliminated = end - sum(counts[0] for counts in separator.values())
    children = {child: positions(variables) for child, variables in below.items()}
    return Front(height, end, eliminated, positions(keys), children), separator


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

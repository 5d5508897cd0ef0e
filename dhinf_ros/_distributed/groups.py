"""Groups of subsystems that are designed as one. The first member of a group computes for all of them."""

from collections.abc import Callable, Mapping
from typing import TypeVar

import numpy as np

from dhinf_ros._arrays import Array, packed, unpacked
from dhinf_ros._distributed.graph import diameter
from dhinf_ros._distributed.site import Site, Steps

Group = tuple[str, ...]
"""Connected subsystems, in the order of the network."""
Groups = Mapping[str, Group]
"""The group of each hosted subsystem, at least."""
Item = TypeVar("Item")


def led_here(site: Site, groups: Groups) -> list[Group]:
    """Those whose first member is hosted."""
    return [groups[name] for name in site.hosted if groups[name][0] == name]


def gathered(
    site: Site,
    groups: Groups,
    own: Mapping[str, Item],
    encode: Callable[[Item], Array],
    decode: Callable[[str, Array], Item],
    with_neighbors: bool = False,
) -> Steps[dict[str, Item]]:
    """The items of all members of the hosted subsystems' groups, and `with_neighbors` those of their neighbours.

    A subsystem need have no item, unless neighbours are asked for. `decode` also gets the name of the item's owner.
    """
    if site.whole:
        return dict(own)
    (name,) = site.hosted
    group, names = groups[name], list(site.graph)
    known = {owner: encode(item) for owner, item in own.items()}
    if with_neighbors:
        known = yield from site.share(known)
    inner = {member: [other for other in site.graph[member] if other in group] for member in group}
    news = dict(known)
    for _ in range(diameter(inner)):
        message = packed([np.array([names.index(owner) for owner in news]), *news.values()])
        news = {}
        for heard in (yield from site.exchange({(name, other): message for other in inner[name]})).values():
            owners, *vectors = unpacked(heard)
            news |= {names[int(owner)]: vector for owner, vector in zip(owners, vectors, strict=True)}
        news = {owner: vector for owner, vector in news.items() if owner not in known}
        known |= news
    return {owner: own[owner] if owner in own else decode(owner, vector) for owner, vector in known.items()}


def told_to_members(site: Site, groups: Groups, results: Mapping[str, list[Array]]) -> Steps[dict[str, list[Array]]]:
    """Pass on the arrays that the first member of each group has computed for each member."""
    return gathered(site, groups, results, packed, lambda _, vector: unpacked(vector))

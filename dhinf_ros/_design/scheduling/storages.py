"""A group's Lyapunov blocks over its range, each from a Riccati equation. Only the certificate decides if they hold."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cache, partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from dhinf_ros._arrays import Array, spectral_radius, symmetric, triangle
from dhinf_ros._controller.schedule import between
from dhinf_ros._design.solve.isolated_group import riccati_storage, summed_form, with_room
from dhinf_ros._design.solve.proving import group_loop
from dhinf_ros._design.tuning.subnetwork import Subnetwork
from dhinf_ros._design.tuning.subsystem_model import SubsystemModel
from dhinf_ros._distributed.groups import Group
from dhinf_ros._lmi.dissipation import GroupLoop
from dhinf_ros._network.model import Network

ROOM = 0.04
"""By which z and the sets are overstated for a Lyapunov block, so that it also holds a little further on."""

_FINEST = 2.0**-7  # of the way between two knots
_CURVATURE = 2.5  # times a cell's bulge in its middle; a Bernstein coefficient of a parabola has 1.2
_OF_THE_RATE = 0.9


def multipliers_at(anchors: Mapping[float, Array], place: float) -> Array:
    """From the `anchors`, which give them (members,) at some places."""
    known = sorted(anchors)
    return np.exp([np.interp(place, known, one) for one in np.log([anchors[there] for there in known]).T])


class Storages(NamedTuple):
    """As in `RangeProof`, in the loop's units. The `multipliers` are (places, members)."""

    places: Array
    storages: Array
    multipliers: Array
    rate: float


class NoStorage(Exception):
    """None was found at the `place`."""

    def __init__(self, place: float) -> None:
        self.place = place


class Path:
    """A group's loop at each place, from the `models` of each knot, which have their gains and the same R.

    The Lyapunov block may grow by the `growth`, which takes a `share` of the slowest mode's decay. As much again is
    left for the way between two places.
    """

    def __init__(
        self, network: Network, group: Group, models: Sequence[Mapping[str, SubsystemModel]], share: float
    ) -> None:
        self._network = network
        self._group = group
        self._models = models
        self.knots = len(models)
        self.subnet = Subnetwork(network, group, models[0])
        self.loop: Callable[[float], GroupLoop] = cache(self._loop)
        rows = (self.loop(knot).next_state for knot in range(self.knots))
        self._spare = share * max(1 - max(spectral_radius(one[:, : len(one)]) for one in rows) ** 2, 0) / 2
        self.growth = 1 + self._spare

    def _loop(self, place: float) -> GroupLoop:
        knot = min(int(place), self.knots - 2)
        share = place - knot
        models = dict(self._models[knot])
        for name in self._group:
            first, second = (self._models[one][name] for one in (knot, knot + 1))
            H = triangle(np.vstack([np.sqrt(1 - share) * first.blocks[1], np.sqrt(share) * second.blocks[1]]))
            models[name] = first._replace(
                next_state=between(first.next_state, second.next_state, share),
                gain=between(first.gain, second.gain, share),
                blocks=(first.blocks[0], H),
            )
        return group_loop(self._network, Subnetwork(self._network, self._group, models), models)

    def hastened(self, place: float, room: float) -> GroupLoop | None:
        """The loop with its modes slower by what is spared, and overstated by the `room`. None if that is unstable."""
        loop = self.loop(place)
        return with_room(replace(loop, next_state=np.sqrt(self.growth / (1 - self._spare)) * loop.next_state), room)

    def storages(
        self, anchors: Mapping[float, Array], g: float, supply: Callable[[GroupLoop], Array | float]
    ) -> Storages:
        """At the knots, and at as many places between as it takes. Raises `NoStorage`.

        Args:
            supply: Gives what the edges add to a loop's inequality.
        """
        multipliers = cache(partial(multipliers_at, anchors))

        @cache
        def storage(place: float) -> Array:
            loop = self.hastened(place, ROOM)
            found = riccati_storage(loop, summed_form(loop, g, multipliers(place)) + supply(loop)) if loop else None
            if found is None:
                raise NoStorage(place)
            return np.asarray(found / (1 - self._spare))

        def inequality(*ends: float) -> Array:
            loop, P = self.loop(float(np.mean(ends))), np.mean(list(map(storage, ends)), axis=0)
            form = summed_form(loop, g, np.mean(list(map(multipliers, ends)), axis=0)) + supply(loop)
            form = form + self.growth * loop.next_state.T @ P @ loop.next_state
            form[: len(P), : len(P)] -= P
            return symmetric(form)

        def cut(first: float, second: float) -> list[float]:
            straight = (inequality(first) + inequality(second)) / 2
            if _is_negative(straight + _CURVATURE * (inequality(first, second) - straight)):
                return [second]
            if second - first <= _FINEST:
                raise NoStorage(first)
            return cut(first, (first + second) / 2) + cut((first + second) / 2, second)

        places = np.array([0.0, *(place for knot in range(self.knots - 1) for place in cut(knot, knot + 1.0))])
        storages = np.array([storage(place) for place in places.tolist()])
        return Storages(places, storages, np.array(list(map(multipliers, places))), self._rate(places, storages))

    def _rate(self, places: Array, storages: Array) -> float:
        """The move in a sample under which no Lyapunov block grows by more than is spared."""
        widths = np.diff(places)
        roots = np.linalg.inv(np.linalg.cholesky(storages))
        steepest = 1e-300
        for cell, (first, second) in enumerate(pairwise(storages)):
            near = roots[max(cell - 1, 0) : cell + 3]
            slopes = np.linalg.eigvalsh(near @ (second - first) @ near.swapaxes(1, 2)) / widths[cell]
            steepest = max(steepest, np.abs(slopes).max())
        return float(min(_OF_THE_RATE * self._spare / steepest, widths.min()))


def _is_negative(form: Array) -> bool:
    try:
        np.linalg.cholesky(-form)
    except np.linalg.LinAlgError:
        return False
    return True

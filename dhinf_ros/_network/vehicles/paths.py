"""A vehicle's way as a planner gives it: positions with no times, and headings of which many mean nothing."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._network.vehicles.poses import points_of, wrapped
from dhinf_ros._network.vehicles.vehicle import Vehicle

_NO_STEP = 1e-6  # metres
_CUSP = 2.2  # radians between two steps; a planner's grid turns by a quarter at most
_ALONG = 0.6  # radians, within which a heading counts as that of the way
_ALONG_X = 0.05  # the slope of a way on which a yaw of exactly 0 is no accident
_MOSTLY = 0.8  # of a leg's length


class Leg(NamedTuple):
    """A stretch with no reversal.

    Attributes:
        poses: As (points, 3). A yaw is NaN where any will do.
        lengths: From the start of the whole path to each point, as (points,).
        gear: 1 forwards, or -1 backwards.
    """

    poses: Array
    lengths: Array
    gear: int


class Path(NamedTuple):
    """Its `legs`, and the pose of its `goal`, whose yaw may be NaN. So many metres of it have been `driven`."""

    legs: Sequence[Leg]
    goal: Array
    driven: float = 0.0


def meant_yaws(poses: Array) -> Array:
    """Those (points,) of a planner's `poses` (points, 3), with NaN for each that it has left at 0, which is unset.

    A yaw of 0 is meant where the way runs along x, forwards or backwards, and next to one that is set.
    If the planner has set none, it is meant on the last pose too, and elsewhere only if the whole way runs so.
    """
    yaws = poses[:, 2]
    is_set = np.nan_to_num(yaws) != 0
    steps = np.gradient(points_of(poses)) if len(poses) > 1 else np.zeros(1)
    fits = np.abs(steps.imag) <= _ALONG_X * np.abs(steps.real)
    if is_set[:-1].any():
        is_meant = is_set | fits | np.r_[False, is_set[:-1]] | np.r_[is_set[1:-1], False, False]
    else:
        is_straight = fits.all() and (not is_set[-1] or abs(wrapped(yaws[-1])) < _ALONG)
        is_meant = np.r_[np.full(len(poses) - 1, is_straight), True]
    return np.where(is_meant, yaws, np.nan)


def lengths_along(poses: Array) -> Array:
    """From the first of the `poses` (points, 3) to each, as (points,)."""
    return np.asarray(np.r_[0, np.cumsum(np.abs(np.diff(points_of(poses))))])


def path_through(vehicle: Vehicle, poses: Array, goal: Array) -> Path:
    """It is split where it doubles back. A leg is driven backwards if its headings point against it."""
    lengths = lengths_along(poses)
    is_new = np.r_[np.diff(lengths) > _NO_STEP, True]
    poses, lengths = poses[is_new], lengths[is_new]
    steps = np.diff(points_of(poses))
    cusps = 1 + np.flatnonzero(np.abs(np.angle(steps[1:] / steps[:-1])) > _CUSP)
    legs = []
    for first, last in pairwise([0, *cusps, len(poses) - 1]):
        own = steps[first:last]
        is_against = np.abs(wrapped(poses[first:last, 2] - np.angle(-own))) < _ALONG
        reverses = vehicle.can_reverse and np.abs(own[is_against]).sum() > _MOSTLY * np.abs(own).sum()
        legs.append(Leg(poses[first : last + 1], lengths[first : last + 1], -1 if reverses else 1))
    return Path(legs, goal)

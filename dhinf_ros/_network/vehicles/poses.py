"""Poses in the plane, as arrays (..., 3) of x, y and yaw. A point or a velocity there is the complex number x + i y."""

import numpy as np

from dhinf_ros._arrays import Array


def wrapped(angles: Array | float) -> Array:
    """Within half a turn of zero."""
    return np.asarray((angles + np.pi) % (2 * np.pi) - np.pi)


def points_of(poses: Array) -> Array:
    """Their positions, as complex numbers (...,)."""
    return np.asarray(poses[..., 0] + 1j * poses[..., 1])


def poses_at(points: Array, yaws: Array) -> Array:
    """From complex `points` and `yaws` of one shape."""
    return np.stack([points.real, points.imag, yaws], axis=-1)


def composed(frame: Array, poses: Array) -> Array:
    """The `poses`, which are given in a frame whose own pose is `frame`, in the frame that this one is given in."""
    points = points_of(frame) + np.exp(1j * frame[..., 2]) * points_of(poses)
    return poses_at(points, frame[..., 2] + poses[..., 2])


def inverted(frame: Array) -> Array:
    """The pose of the outer frame, seen from the one whose pose is `frame`."""
    return poses_at(-np.exp(-1j * frame[..., 2]) * points_of(frame), -frame[..., 2])


def least_distances(starts: Array, ends: Array) -> Array:
    """From the origin to each straight line between the complex `starts` and `ends`, which broadcast."""
    steps = ends - starts
    shares = -(starts * steps.conj()).real / (steps.real**2 + steps.imag**2 + 1e-30)
    return np.asarray(np.abs(starts + shares.clip(0, 1) * steps))

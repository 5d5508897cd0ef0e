"""Giving times to a vehicle's route."""

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._controller.compiled.driving import Driving
from dhinf_ros._network.vehicles.vehicle import Route, Vehicle

_RAMP_POINTS = 16


def braking(vehicle: Vehicle, driving: Driving, start: Array, rates: Array) -> tuple[Array, Array]:
    """The seconds (points,) and the poses (points, 3) in which a reference at these `rates` (inputs,) comes to rest."""
    seconds = driving.ramp / 2 * float(np.abs(rates / driving.cruise[1]).max())
    shares = np.linspace(0, 1, _RAMP_POINTS if seconds > 1e-3 else 1)
    poses = np.array([vehicle.driven(start, rates * seconds * share * (1 - share / 2)) for share in shares])
    poses[:, 2] = np.unwrap(poses[:, 2])
    return seconds * shares, poses


def timed(vehicle: Vehicle, driving: Driving, start: Array, route: Route) -> tuple[Array, Array]:
    """The seconds (points,) and the poses (points, 3) of a route. Each leg speeds up, cruises and slows down."""
    # The plan needs some notice, as it has to command ahead of the drive's lag.
    times, poses = [np.array([0, driving.coasting.lag * bool(route) + 1e-6])], [np.array([start, start])]
    for leg in route:
        changes = np.diff(vehicle.odometry(leg), axis=0)
        limits = np.abs(np.where(changes < 0, *driving.cruise)) + 1e-9
        efforts = np.maximum(
            np.abs(changes / limits).max(axis=1), np.linalg.norm(changes[:, :-1], axis=1) / driving.speed
        )
        if (whole := efforts.sum()) < 1e-6:
            continue
        effort = np.r_[0, np.cumsum(efforts)]  # in seconds at the cruising rates
        peak = min(np.sqrt(whole / driving.ramp), 1.0)
        ramp = peak * driving.ramp
        rising = peak * ramp / 2 * np.linspace(0, 1, _RAMP_POINTS) ** 2
        done = np.unique(np.r_[effort, rising, whole - rising].round(9))[1:]
        early, late = (np.minimum(np.sqrt(2 * ramp / peak * np.abs(part)), ramp) for part in (done, whole - done))
        cruising = (done - peak * ramp / 2).clip(0, max(whole - peak * ramp, 0)) / peak
        times.append(times[-1][-1] + early + cruising + ramp - late)
        poses.append(np.column_stack([np.interp(done, effort, column) for column in leg.T]))
    return np.concatenate(times), np.vstack(poses)

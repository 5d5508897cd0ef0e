"""Choosing a vehicle's route to a pose, and giving it times."""

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._controller.compiled.driving import Driving
from dhinf_ros._controller.runtime.driving.roadmap import Obstacles
from dhinf_ros._network.vehicles.poses import points_of
from dhinf_ros._network.vehicles.vehicle import Route, Vehicle

_RAMP_POINTS = 16


def best_route(vehicle: Vehicle, start: Array, goal: Array, tolerance: float, obstacles: Obstacles) -> Route:
    """The first of the vehicle's routes that stays in the area and clear of the obstacles, as far as one does."""

    def flaws(route: Route) -> tuple[bool, bool]:
        points = points_of(np.vstack([start, *route]))
        return not obstacles.hold(points).all(), bool(obstacles.block(points[:-1], points[1:], points[[0, -1]]).any())

    return min(vehicle.routes(start, goal, tolerance), key=flaws, default=[])


def timed(vehicle: Vehicle, driving: Driving, start: Array, route: Route) -> tuple[Array, Array]:
    """The seconds (points,) and the poses (points, 3) of a route. Each leg speeds up, cruises and slows down."""
    times, poses = [np.zeros(1)], [start[None]]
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

"""Where a vehicle's odometry lies on the floor, which a localiser may correct at any time."""

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._network.model import Subsystem
from dhinf_ros._network.vehicles.poses import composed, inverted, wrapped

_SETTLING = 1.0  # seconds in which most of a small correction is taken up
_GENTLE = 0.2  # of the top rates, at which a large one is
_DONE = 1e-6  # metres and radians


class Placement:
    """A controller is shown each correction gradually, so that its goal moves smoothly.

    Attributes:
        origin: The pose of the odometry's origin on the floor, as far as the corrections have been taken up.
        newest: The same with all of them.
        correction: What the last `advance` added to the vehicle's pose (3,), if anything.
    """

    def __init__(self, subsystem: Subsystem) -> None:
        assert subsystem.vehicle is not None
        step = subsystem.structure.sample_time
        self.origin = self.newest = np.array(subsystem.keys.start_pose or (0.0, 0.0, 0.0))
        self.correction: Array | None = None
        self._share = min(step / _SETTLING, 1.0)
        self._steps = _GENTLE * step * np.array([subsystem.vehicle.speeds[:-1].min(), subsystem.vehicle.speeds[-1]])

    def placed(self, pose: Array) -> Array:
        """A pose (3,) of the odometry, on the floor."""
        return composed(self.origin, pose) if self.origin.any() else pose

    def advance(self, pose: Array, at_once: bool) -> None:
        """Take up a sample's share of the corrections, with the vehicle at this `pose` (3,) of its odometry."""
        self.correction = None
        if self.origin is self.newest:
            return
        shown = composed(self.origin, pose)
        left = composed(self.newest, pose) - shown
        left[2] = wrapped(left[2])
        sizes = np.array([np.hypot(*left[:2]), abs(left[2])])
        if at_once or sizes.max() < _DONE:
            self.origin, self.correction = self.newest, left
            return
        self.correction = left * min(self._share, 1 / (sizes / self._steps).max())
        self.origin = composed(shown + self.correction, inverted(pose))

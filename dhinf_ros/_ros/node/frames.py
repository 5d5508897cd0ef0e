"""A vehicle's frames: those of its odometry, the floor's, and any that /tf links to them."""

import contextlib
import math
from typing import Any

import numpy as np
from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile

from dhinf_ros._arrays import Array
from dhinf_ros._controller.runtime.floor.lookout import Lookout
from dhinf_ros._errors import BadInput, DhinfError
from dhinf_ros._network.model import Network
from dhinf_ros._network.naming import UNKNOWN_FRAME, USUAL_BASE, USUAL_FRAME
from dhinf_ros._network.vehicles.poses import composed, inverted
from dhinf_ros._ros.message_types import TRANSFORMS, message_class

_STATIC = QoSProfile(depth=100, durability=DurabilityPolicy.TRANSIENT_LOCAL)


class Transforms:
    """The newest transform of each frame to its parent."""

    def __init__(self) -> None:
        self._links: dict[str, tuple[str, Any]] = {}

    def listen(self, ros: Node, namespace: str, qos: QoSProfile) -> None:
        """To /tf, and to the same in a robot's `namespace`, as nav2 has it for several. It needs tf2_msgs."""
        with contextlib.suppress(ImportError):
            for prefix in {"", namespace}:
                ros.create_subscription(message_class(TRANSFORMS), f"{prefix}/tf", self.note, qos)
                ros.create_subscription(message_class(TRANSFORMS), f"{prefix}/tf_static", self.note, _STATIC)

    def note(self, message: Any) -> None:
        """Take a TFMessage."""
        for one in message.transforms:
            self._links[one.child_frame_id.lstrip("/")] = one.header.frame_id.lstrip("/"), one.transform

    def pose_of(self, frame: str, within: str) -> Array | None:
        """That (3,) of one frame in another, seen from above. None if no chain of sound transforms links them."""
        outer = self._chain(within)
        for ancestor, inner in self._chain(frame).items():
            if ancestor in outer:
                matrix = np.linalg.solve(outer[ancestor], inner)
                return np.array([matrix[0, 3], matrix[1, 3], math.atan2(matrix[1, 0], matrix[0, 0])])
        return None

    def _chain(self, frame: str) -> dict[str, Array]:
        """The frame's homogeneous matrix in itself, and in each of its ancestors."""
        chain = {frame: np.eye(4)}
        while frame in self._links:
            parent, transform = self._links[frame]
            if parent in chain or (matrix := _matrix(transform)) is None:
                break
            chain[parent] = matrix @ chain[frame]
            frame = parent
        return chain


def _matrix(transform: Any) -> Array | None:
    shift, turn = transform.translation, transform.rotation
    size = turn.x**2 + turn.y**2 + turn.z**2 + turn.w**2
    if not (size > 0 and math.isfinite(size + shift.x + shift.y + shift.z)):
        return None
    cross = np.array([[0, -turn.z, turn.y], [turn.z, 0, -turn.x], [-turn.y, turn.x, 0]])
    matrix = np.eye(4)
    matrix[:3, :3] += 2 / size * (turn.w * cross + cross @ cross)
    matrix[:3, 3] = shift.x, shift.y, shift.z
    return matrix


class Frames:
    """Those of one subsystem. Only a vehicle has a `lookout`, and any other takes every frame for its own.

    Attributes:
        odometry: The frame that its odometry's poses are in, and `base` the vehicle's own.
    """

    def __init__(self, network: Network, name: str, lookout: Lookout | None) -> None:
        self._lookout = lookout
        self._floor = network.keys.floor_frame.lstrip("/")
        self._is_placed = network.subsystems[name].keys.start_pose is not None
        self.transforms = Transforms()
        self.odometry = USUAL_FRAME
        self.base = USUAL_BASE

    @property
    def floor(self) -> str:
        """The frame of its goals. Until anything places its odometry on the floor, that is the odometry's."""
        return self._floor if self._is_placed else self.odometry

    def note_odometry(self, frame: str, base: str, is_driven: bool) -> None:
        """Take the frames that a message names. A new one under way is a `DhinfError`, as goals mean nothing there."""
        former, self.odometry = self.odometry, frame or USUAL_FRAME
        self.base = base or self.base
        if self.odometry != former and is_driven:
            raise DhinfError(f"the odometry's frame has changed from '{former}' to '{self.odometry}'")

    def localise(self, is_driven: bool) -> None:
        """Before a sample: take the newest correction. The floor is renamed only while the vehicle is stopped."""
        if self._lookout is None or self.odometry == self._floor or (is_driven and not self._is_placed):
            return
        if (origin := self.transforms.pose_of(self.odometry, self._floor)) is not None:
            self._is_placed = True
            if origin.tolist() != self._lookout.placement.newest.tolist():
                self._lookout.placement.newest = origin

    def on_the_floor(self, frame: str) -> Array | None:
        """The pose (3,) of this frame now, or None if it is the floor's. Raises `BadInput` if it is not known."""
        frame, lookout = frame.lstrip("/"), self._lookout
        if lookout is None or frame in ("", self.floor):
            return None
        placement = lookout.placement
        if frame == self.odometry:
            return placement.origin
        if frame == self.base and lookout.pose is not None:
            return placement.placed(composed(inverted(placement.newest), lookout.pose))
        if (pose := self.transforms.pose_of(frame, self.odometry)) is None:
            cure = "give it a `start_pose`" if frame == self._floor else "transform it to that frame"
            raise BadInput(
                f"{UNKNOWN_FRAME} '{frame}', but the odometry is in '{self.odometry}'; {cure}, or link the two on /tf"
            )
        return composed(placement.newest, pose)

"""A vehicle's pose and its reference, in a type that RViz shows."""

import math

from rclpy.node import Node

from dhinf_ros._arrays import Array
from dhinf_ros._logs.bags.rows import row_layout
from dhinf_ros._network.model import Subsystem
from dhinf_ros._network.naming import topic
from dhinf_ros._ros.message_types import message_class


class Views:
    """Publishes only while someone looks."""

    def __init__(self, ros: Node, subsystem: Subsystem) -> None:
        self._ros = ros
        kind = message_class("geometry_msgs/msg/PoseStamped")
        places = row_layout(subsystem).places
        self._publishers = [
            (places[part], ros.create_publisher(kind, topic(subsystem.structure.name, what), 10))
            for what, part in (("pose", "placed"), ("reference", "wanted"))
        ]

    def show(self, row: Array, frame: str) -> None:
        """From a row of the journal, whose poses are in this frame."""
        for place, publisher in self._publishers:
            x, y, *_, yaw = row[place].tolist()
            if publisher.get_subscription_count() and math.isfinite(x + y + yaw):
                message = publisher.msg_type()
                message.header.frame_id, message.header.stamp = frame, self._ros.get_clock().now().to_msg()
                message.pose.position.x, message.pose.position.y = x, y
                message.pose.orientation.z, message.pose.orientation.w = math.sin(yaw / 2), math.cos(yaw / 2)
                publisher.publish(message)

"""Declaring a node's parameters to ROS, with their types, ranges and descriptions."""

from rcl_interfaces.msg import FloatingPointRange, IntegerRange, ParameterDescriptor
from rclpy.node import Node

from dhinf_ros._ros.launch.parameters import DECLARATIONS, value_in
from dhinf_ros._ros.run import Run


def declare_parameters(ros: Node, run: Run, role: str) -> None:
    """Declare those of this role, with the values that are in force."""
    parameters = []
    for declaration in DECLARATIONS[role]:
        descriptor = ParameterDescriptor(description=declaration.description, read_only=True)
        if declaration.choices:
            descriptor.additional_constraints = "one of: " + ", ".join(declaration.choices)
        if declaration.range:
            low, high = declaration.range
            if declaration.type is int:
                descriptor.integer_range = [IntegerRange(from_value=low, to_value=high, step=1)]
            else:
                descriptor.floating_point_range = [FloatingPointRange(from_value=low, to_value=high)]
        parameters.append((declaration.name, value_in(run, declaration), descriptor))
    ros.declare_parameters("", parameters, ignore_override=True)

from dhinf_ros._controller.actuator import Actuator  # noqa: F401

"""The ROS nodes of subsystems and simulated plants."""

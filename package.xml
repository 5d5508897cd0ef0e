<?xml version="1.0"?>
<package format="3">
  <name>dhinf_ros</name>
  <version>0.1.0</version>
  <description>Certified distributed H-infinity control from noisy logs.</description>
  <maintainer email="maintainers@dhinf-ros.example">The dhinf_ros maintainers</maintainer>
  <license>Apache-2.0</license>

  <exec_depend>diagnostic_msgs</exec_depend>
  <exec_depend>geometry_msgs</exec_depend>
  <exec_depend>launch</exec_depend>
  <exec_depend>launch_ros</exec_depend>
  <exec_depend>nav_msgs</exec_depend>
  <exec_depend>rclpy</exec_depend>
  <exec_depend>sensor_msgs</exec_depend>
  <exec_depend>std_msgs</exec_depend>
  <exec_depend>std_srvs</exec_depend>
  <!-- The Python dependencies are listed in setup.py, and come from pip. -->

  <test_depend>python3-pytest</test_depend>

  <export>
    <build_type>ament_python</build_type>
  </export>
</package>

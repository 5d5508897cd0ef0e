# Written by `dhinf example fleet`. The keys are in docs/network_file.md.
sample_time: 0.1
tuning: auto
accept: approximate
subsystems:
  robot1:
    vehicle: differential_drive
    outputs: [x, y, yaw]
    inputs: [v, omega]
    start_pose: [0.0, 0.0, 0.0]
    radius: 0.15
    speed: 0.2
    limits:
      v: [-0.26, 0.26]
      omega: [-1.8, 1.8]
    excitation: auto
    topics:
      x: {topic: /robot1/odom, field: pose.pose.position.x}
      y: {topic: /robot1/odom, field: pose.pose.position.y}
      yaw: {topic: /robot1/odom, field: pose.pose.orientation.yaw}
      v: {topic: /robot1/cmd_vel, field: linear.x}
      omega: {topic: /robot1/cmd_vel, field: angular.z}
  robot2:
    vehicle: differential_drive
    outputs: [x, y, yaw]
    inputs: [v, omega]
    start_pose: [-0.45, 0.3, 0.0]
    radius: 0.15
    follows: robot1
    offset: [-0.45, 0.3]
    limits:
      v: [-0.26, 0.26]
      omega: [-1.8, 1.8]
    excitation: auto
    topics:
      x: {topic: /robot2/odom, field: pose.pose.position.x}
      y: {topic: /robot2/odom, field: pose.pose.position.y}
      yaw: {topic: /robot2/odom, field: pose.pose.orientation.yaw}
      v: {topic: /robot2/cmd_vel, field: linear.x}
      omega: {topic: /robot2/cmd_vel, field: angular.z}
  robot3:
    vehicle: differential_drive
    outputs: [x, y, yaw]
    inputs: [v, omega]
    start_pose: [-0.45, -0.3, 0.0]
    radius: 0.15
    follows: robot1
    offset: [-0.45, -0.3]
    limits:
      v: [-0.26, 0.26]
      omega: [-1.8, 1.8]
    excitation: auto
    topics:
      x: {topic: /robot3/odom, field: pose.pose.position.x}
      y: {topic: /robot3/odom, field: pose.pose.position.y}
      yaw: {topic: /robot3/odom, field: pose.pose.orientation.yaw}
      v: {topic: /robot3/cmd_vel, field: linear.x}
      omega: {topic: /robot3/cmd_vel, field: angular.z}

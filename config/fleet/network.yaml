# Written by `dhinf example fleet`. The keys are in docs/network_file.md.
sample_time: 0.1
tuning: auto
accept: approximate
subsystems:
  robot1:
    vehicle: differential_drive
    outputs: [x, y, yaw]
    inputs: [v, omega]
    limits:
      v: [-0.26, 0.26]
      omega: [-1.8, 1.8]
    excitation:
      kind: binary
      amplitude: {v: 0.06, omega: 0.4}
      bandwidth: 1.2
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
    follows: robot1
    limits:
      v: [-0.26, 0.26]
      omega: [-1.8, 1.8]
    excitation:
      kind: binary
      amplitude: {v: 0.06, omega: 0.4}
      bandwidth: 1.2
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
    follows: robot2
    limits:
      v: [-0.26, 0.26]
      omega: [-1.8, 1.8]
    excitation:
      kind: binary
      amplitude: {v: 0.06, omega: 0.4}
      bandwidth: 1.2
    topics:
      x: {topic: /robot3/odom, field: pose.pose.position.x}
      y: {topic: /robot3/odom, field: pose.pose.position.y}
      yaw: {topic: /robot3/odom, field: pose.pose.orientation.yaw}
      v: {topic: /robot3/cmd_vel, field: linear.x}
      omega: {topic: /robot3/cmd_vel, field: angular.z}

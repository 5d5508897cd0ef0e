sample_time: 0.1
tuning: auto
accept: approximate
subsystems:
  robot1:
    outputs: [x, y, yaw]
    inputs: [v, omega]
    limits:
      v: [-0.5, 0.5]
      omega: [-2.0, 2.0]
    vehicle: differential_drive
  robot2:
    outputs: [x, y, yaw]
    inputs: [v, omega]
    limits:
      v: [-0.5, 0.5]
      omega: [-2.0, 2.0]
    vehicle: differential_drive
    follows: robot1

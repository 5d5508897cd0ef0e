# Written by `dhinf example masses`. The keys are in docs/network_file.md.
sample_time: 0.1
noise: {model: energy, bound: 0.001}
subsystems:
  left:
    states: [position, speed]
    inputs: [force]
    measured: [position]
    sensor_weight: 0.1
    weights: {position: 1.0, force: 0.1}
    neighbors: [middle]
  middle:
    states: [position, speed]
    inputs: [force]
    measured: [position]
    sensor_weight: 0.1
    weights: {position: 1.0, force: 0.1}
    neighbors: [left, right]
  right:
    states: [position, speed]
    inputs: [force]
    measured: [position]
    sensor_weight: 0.1
    weights: {position: 1.0, force: 0.1}
    neighbors: [middle]

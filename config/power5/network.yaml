# Written by `dhinf example power5`. The keys are in docs/network_file.md.
sample_time: 1.0
noise: {model: energy, bound: 0.0002}
subsystems:
  area1:
    states: [angle, speed, power, valve]
    inputs: [reference]
    weights: {angle: 1.0, speed: 1.0, reference: 0.3}
    neighbors: [area2]
  area2:
    states: [angle, speed, power, valve]
    inputs: [reference]
    weights: {angle: 1.0, speed: 1.0, reference: 0.3}
    neighbors: [area1, area3, area5]
  area3:
    states: [angle, speed, power, valve]
    inputs: [reference]
    weights: {angle: 1.0, speed: 1.0, reference: 0.3}
    neighbors: [area2, area4]
  area4:
    states: [angle, speed, power, valve]
    inputs: [reference]
    weights: {angle: 1.0, speed: 1.0, reference: 0.3}
    neighbors: [area3, area5]
  area5:
    states: [angle, speed, power, valve]
    inputs: [reference]
    weights: {angle: 1.0, speed: 1.0, reference: 0.3}
    neighbors: [area2, area4]

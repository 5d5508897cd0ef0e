# Written by `dhinf example tank_minimum_phase`. The keys are in docs/network_file.md.
sample_time: 5.0
noise: {model: per_sample, bound: 0.001}
subsystems:
  pump1:
    states: [h1, h4]
    inputs: [voltage]
    weights: {h1: 1.0, voltage: 0.5}
    operating_point: {h1: 12.4, h4: 1.4, voltage: 3.0}
    limits:
      voltage: [0.0, 10.0]
    excitation: {kind: binary, amplitude: 0.8, bandwidth: 0.01}
    neighbors: [pump2]
  pump2:
    states: [h2, h3]
    inputs: [voltage]
    weights: {h2: 1.0, voltage: 0.5}
    operating_point: {h2: 12.7, h3: 1.8, voltage: 3.0}
    limits:
      voltage: [0.0, 10.0]
    excitation: {kind: binary, amplitude: 0.8, bandwidth: 0.01}
    neighbors: [pump1]

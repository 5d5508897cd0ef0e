# Written by `dhinf example heaters`. The keys are in docs/network_file.md.
sample_time: 2.0
tuning: auto
subsystems:
  left:
    outputs: [temperature]
    inputs: [power]
    neighbors: [right]
    operating_point: {temperature: 40.0, power: 40.0}
    limits:
      power: [0.0, 100.0]
    excitation: {kind: binary, amplitude: 25.0, bandwidth: 0.04}
    expected_load: {power: 20.0}
  right:
    outputs: [temperature]
    inputs: [power]
    neighbors: [left]
    operating_point: {temperature: 40.0, power: 40.0}
    limits:
      power: [0.0, 100.0]
    excitation: {kind: binary, amplitude: 25.0, bandwidth: 0.04}
    expected_load: {power: 20.0}

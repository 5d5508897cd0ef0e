# Written by `dhinf example rooms`. The keys are in docs/network_file.md.
sample_time: 60.0
noise: {model: energy, bound: 0.01}
subsystems:
  room1:
    states: [temperature]
    inputs: [power]
    weights: {temperature: 1.0, power: 0.05}
    operating_point: {temperature: 21.0, power: 40.0}
    limits:
      power: [0.0, 100.0]
    excitation: {kind: binary, amplitude: 20.0}
    neighbors: [room2]
  room2:
    states: [temperature]
    inputs: [power]
    weights: {temperature: 1.0, power: 0.05}
    operating_point: {temperature: 21.0, power: 40.0}
    limits:
      power: [0.0, 100.0]
    excitation: {kind: binary, amplitude: 20.0}
    neighbors: [room1, room3]
  room3:
    states: [temperature]
    inputs: [power]
    weights: {temperature: 1.0, power: 0.05}
    operating_point: {temperature: 21.0, power: 40.0}
    limits:
      power: [0.0, 100.0]
    excitation: {kind: binary, amplitude: 20.0}
    neighbors: [room2, room4]
  room4:
    states: [temperature]
    inputs: [power]
    weights: {temperature: 1.0, power: 0.05}
    operating_point: {temperature: 21.0, power: 40.0}
    limits:
      power: [0.0, 100.0]
    excitation: {kind: binary, amplitude: 20.0}
    neighbors: [room3, room5]
  room5:
    states: [temperature]
    inputs: [power]
    weights: {temperature: 1.0, power: 0.05}
    operating_point: {temperature: 21.0, power: 40.0}
    limits:
      power: [0.0, 100.0]
    excitation: {kind: binary, amplitude: 20.0}
    neighbors: [room4, room6]
  room6:
    states: [temperature]
    inputs: [power]
    weights: {temperature: 1.0, power: 0.05}
    operating_point: {temperature: 21.0, power: 40.0}
    limits:
      power: [0.0, 100.0]
    excitation: {kind: binary, amplitude: 20.0}
    neighbors: [room5, room7]
  room7:
    states: [temperature]
    inputs: [power]
    weights: {temperature: 1.0, power: 0.05}
    operating_point: {temperature: 21.0, power: 40.0}
    limits:
      power: [0.0, 100.0]
    excitation: {kind: binary, amplitude: 20.0}
    neighbors: [room6]

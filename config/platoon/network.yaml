# Written by `dhinf example platoon`. The keys are in docs/network_file.md.
sample_time: 0.2
noise: {model: energy, bound: 0.0002}
subsystems:
  truck1:
    states: [gap_error, gap_rate, acceleration]
    inputs: [demand]
    weights: {gap_error: 1.0, gap_rate: 0.5, demand: 0.3}
    baseline:
      gains:
        demand: {gap_error: 0.3, gap_rate: 4.0, acceleration: -2.0}
    neighbors: []
  truck2:
    states: [gap_error, gap_rate, acceleration]
    inputs: [demand]
    weights: {gap_error: 1.0, gap_rate: 0.5, demand: 0.3}
    baseline:
      gains:
        demand: {gap_error: 0.3, gap_rate: 4.0, acceleration: -2.0}
    neighbors: [truck1]
  truck3:
    states: [gap_error, gap_rate, acceleration]
    inputs: [demand]
    weights: {gap_error: 1.0, gap_rate: 0.5, demand: 0.3}
    baseline:
      gains:
        demand: {gap_error: 0.3, gap_rate: 4.0, acceleration: -2.0}
    neighbors: [truck2]
  truck4:
    states: [gap_error, gap_rate, acceleration]
    inputs: [demand]
    weights: {gap_error: 1.0, gap_rate: 0.5, demand: 0.3}
    baseline:
      gains:
        demand: {gap_error: 0.3, gap_rate: 4.0, acceleration: -2.0}
    neighbors: [truck3]
  truck5:
    states: [gap_error, gap_rate, acceleration]
    inputs: [demand]
    weights: {gap_error: 1.0, gap_rate: 0.5, demand: 0.3}
    baseline:
      gains:
        demand: {gap_error: 0.3, gap_rate: 4.0, acceleration: -2.0}
    neighbors: [truck4]

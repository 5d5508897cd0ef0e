sample_time: 0.1
noise: {model: energy, bound: 0.05}
subsystems:
  s1:
    states: [x]
    inputs: [u]
    neighbors: [s2]
    integral: {x: 0.5}
    limits:
      u: [-9, 9]
  s2:
    states: [x]
    inputs: [u]
    neighbors: [s1]
link_loss: any

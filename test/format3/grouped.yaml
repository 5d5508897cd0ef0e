sample_time: 1
tuning: auto
margin: 0
subsystems:
  n0:
    outputs: [x]
    inputs: [u]
    limits:
      u: [-5, 5]
    neighbors: []
  n1:
    outputs: [x]
    inputs: [u]
    limits:
      u: [-5, 5]
    neighbors: [n0]

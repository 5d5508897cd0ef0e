sample_time: 1
subsystems:
  n0:
    outputs:
    - y0
    inputs:
    - u0
    weights:
      y0: 1.0
      u0: 0.4
    neighbors: []

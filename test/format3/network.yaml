sample_time: 0.1
noise:
  model: quadratic
  Rw: 0.25
subsystems:
  s1:
    states:
    - x
    inputs:
    - u
    neighbors:
    - s2
    - s3
  s2:
    states:
    - x
    inputs:
    - u
    neighbors:
    - s1
    - s3
  s3:
    states:
    - x
    inputs:
    - u
    neighbors:
    - s2
    - s1

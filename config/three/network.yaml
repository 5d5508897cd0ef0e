# Written by `dhinf example three`. The keys are in docs/network_file.md.
sample_time: 0.1
noise: {model: energy, bound: 0.04, joint: true}
subsystems:
  s1:
    states: [x]
    inputs: [u]
    neighbors: [s2]
  s2:
    states: [x]
    inputs: [u]
    neighbors: [s1, s3]
  s3:
    states: [x]
    inputs: [u]
    neighbors: [s2]

# Written by `dhinf example neutralisation --size 1`. The keys are in docs/network_file.md.
sample_time: 5.0
tuning: auto
accept: approximate
subsystems:
  tank1:
    outputs: [pH]
    inputs: [base]
    neighbors: []
    operating_point: {pH: 7.0, base: 50.0}
    limits:
      base: [0.0, 100.0]
    keep_within:
      pH: [4.0, 10.0]
    schedule: pH
    excitation: auto

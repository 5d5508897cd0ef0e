# Two heaters on one board. docs/deployment.md goes through this file.
sample_time: 3
tuning: auto
subsystems:
  left:
    outputs: [temperature]
    inputs: [power]
    neighbors: [right]
    limits: {power: [0, 100], temperature: [5, 80]}
    keep_within: {temperature: [15, 60]}
    excitation: auto
    topics:
      temperature: {topic: /left/temperature}
      power: {topic: /left/power}
  right:
    outputs: [temperature]
    inputs: [power]
    limits: {power: [0, 100], temperature: [5, 80]}
    keep_within: {temperature: [15, 60]}
    excitation: auto
    topics:
      temperature: {topic: /right/temperature}
      power: {topic: /right/power}

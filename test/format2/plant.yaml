# Written by `dhinf example heaters`. The true model, for simulation only.
left:
  A:
    left:
    - [0.94553914, 0.0]
    - [0.21486901, 0.77880078]
    right:
    - [0.01556025, 0.0]
    - [0.00180863, 0.0]
  B:
  - [0.02334037]
  - [0.00271295]
  C:
  - [0.0, 1.0]
  noise: {kind: gaussian, bound: 0.01, sensor: 0.04}
  scenario:
  - time: 80.0
    set_point: {temperature: 45.0}
right:
  A:
    right:
    - [0.95077032, 0.0]
    - [0.21548205, 0.77880078]
    left:
    - [0.01560285, 0.0]
    - [0.001812, 0.0]
  B:
  - [0.02145392]
  - [0.0024915]
  C:
  - [0.0, 1.0]
  noise: {kind: gaussian, bound: 0.01, sensor: 0.04}
  scenario:
  - time: 220.0
    load: {power: -15.0}

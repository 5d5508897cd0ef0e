# Written by `dhinf example masses`. The true model, for simulation only.
left:
  A:
    left:
    - [1.0, 0.1]
    - [-0.2, 0.93]
    middle:
    - [0.0, 0.0]
    - [0.1, 0.02]
  B:
  - [0.0]
  - [0.1]
middle:
  A:
    middle:
    - [1.0, 0.1]
    - [-0.3, 0.91]
    left:
    - [0.0, 0.0]
    - [0.1, 0.02]
    right:
    - [0.0, 0.0]
    - [0.1, 0.02]
  B:
  - [0.0]
  - [0.1]
right:
  A:
    right:
    - [1.0, 0.1]
    - [-0.2, 0.93]
    middle:
    - [0.0, 0.0]
    - [0.1, 0.02]
  B:
  - [0.0]
  - [0.1]

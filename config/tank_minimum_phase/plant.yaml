# Written by `dhinf example tank_minimum_phase`. The true model, for simulation only.
pump1:
  A:
    pump1:
    - [0.92335592, 0.0]
    - [0.0, 0.84644871]
    pump2:
    - [0.0, 0.20116536]
    - [0.0, 0.0]
  B:
  - [0.40008648]
  - [0.14377673]
pump2:
  A:
    pump2:
    - [0.94615455, 0.0]
    - [0.0, 0.81115797]
    pump1:
    - [0.0, 0.1621761]
    - [0.0, 0.0]
  B:
  - [0.30552909]
  - [0.21590458]

# Written by `dhinf example tank_non_minimum_phase`. The true model, for simulation only.
pump1:
  A:
    pump1:
    - [0.9239428, 0.0]
    - [0.0, 0.91474684]
    pump2:
    - [0.0, 0.12322675]
    - [0.0, 0.0]
  B:
  - [0.2318173]
  - [0.26755844]
pump2:
  A:
    pump2:
    - [0.94676253, 0.0]
    - [0.0, 0.87970828]
    pump1:
    - [0.0, 0.08671436]
    - [0.0, 0.0]
  B:
  - [0.17008638]
  - [0.36393041]

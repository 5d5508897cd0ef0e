# Written by `dhinf example rooms`. The true model, for simulation only.
room1:
  A:
    room1:
    - [0.88]
    room2:
    - [0.04]
  B:
  - [0.02]
room2:
  A:
    room2:
    - [0.83]
    room1:
    - [0.04]
    room3:
    - [0.04]
  B:
  - [0.02]
room3:
  A:
    room3:
    - [0.82]
    room2:
    - [0.04]
    room4:
    - [0.04]
  B:
  - [0.02]
room4:
  A:
    room4:
    - [0.84]
    room3:
    - [0.04]
    room5:
    - [0.04]
  B:
  - [0.02]
room5:
  A:
    room5:
    - [0.83]
    room4:
    - [0.04]
    room6:
    - [0.04]
  B:
  - [0.02]
room6:
  A:
    room6:
    - [0.82]
    room5:
    - [0.04]
    room7:
    - [0.04]
  B:
  - [0.02]
room7:
  A:
    room7:
    - [0.88]
    room6:
    - [0.04]
  B:
  - [0.02]

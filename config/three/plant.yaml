# Written by `dhinf example three`. The true model, for simulation only.
s1:
  A:
    s1:
    - [0.5]
    s2:
    - [0.1]
  B:
  - [1.0]
s2:
  A:
    s1:
    - [0.1]
    s2:
    - [0.4]
    s3:
    - [0.1]
  B:
  - [1.0]
s3:
  A:
    s2:
    - [0.1]
    s3:
    - [0.6]
  B:
  - [1.0]

# Written by `dhinf example ring`. The keys are in docs/network_file.md.
sample_time: 0.1
noise: {model: energy, bound: 0.05}
subsystems:
  s1:
    states: [x]
    inputs: [u]
    neighbors: [s2, s25]
  s2:
    states: [x]
    inputs: [u]
    neighbors: [s1, s3]
  s3:
    states: [x]
    inputs: [u]
    neighbors: [s2, s4]
  s4:
    states: [x]
    inputs: [u]
    neighbors: [s3, s5]
  s5:
    states: [x]
    inputs: [u]
    neighbors: [s4, s6]
  s6:
    states: [x]
    inputs: [u]
    neighbors: [s5, s7]
  s7:
    states: [x]
    inputs: [u]
    neighbors: [s6, s8]
  s8:
    states: [x]
    inputs: [u]
    neighbors: [s7, s9]
  s9:
    states: [x]
    inputs: [u]
    neighbors: [s8, s10]
  s10:
    states: [x]
    inputs: [u]
    neighbors: [s9, s11]
  s11:
    states: [x]
    inputs: [u]
    neighbors: [s10, s12]
  s12:
    states: [x]
    inputs: [u]
    neighbors: [s11, s13]
  s13:
    states: [x]
    inputs: [u]
    neighbors: [s12, s14]
  s14:
    states: [x]
    inputs: [u]
    neighbors: [s13, s15]
  s15:
    states: [x]
    inputs: [u]
    neighbors: [s14, s16]
  s16:
    states: [x]
    inputs: [u]
    neighbors: [s15, s17]
  s17:
    states: [x]
    inputs: [u]
    neighbors: [s16, s18]
  s18:
    states: [x]
    inputs: [u]
    neighbors: [s17, s19]
  s19:
    states: [x]
    inputs: [u]
    neighbors: [s18, s20]
  s20:
    states: [x]
    inputs: [u]
    neighbors: [s19, s21]
  s21:
    states: [x]
    inputs: [u]
    neighbors: [s20, s22]
  s22:
    states: [x]
    inputs: [u]
    neighbors: [s21, s23]
  s23:
    states: [x]
    inputs: [u]
    neighbors: [s22, s24]
  s24:
    states: [x]
    inputs: [u]
    neighbors: [s23, s25]
  s25:
    states: [x]
    inputs: [u]
    neighbors: [s24, s1]

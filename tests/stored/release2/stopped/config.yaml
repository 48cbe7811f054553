N: 3
N_T: null
goal: optimum
accuracy: 0.025
max_work: 1.5
name: null
tags: {}
seed: 0
device: auto
dtype: float64
threads: 1
plots: false
problem:
  _target_: meanfield_cli.problems.systemic.Systemic
  T: 0.25
  sigma: 1.0
  kappa: 0.6
  q: 0.8
  c: 2.0
  eta: 1.0
  rho: 0.0
  x0: 0.0
  std0: 0.0
  d: 1
net:
  name: deepset
  basis: auto
  pooling: auto
  phi: null
  features: 2
  psi:
  - 24
  knots: 12
derivative:
  name: ad
activation:
  name: silu
  z: null
scheme:
  name: semi_lagrangian
  grading: 1.5
  truncation: 0.999
  induction: false
  induction_stride: 1
train:
  name: fast
  clouds: 48
  first_iterations: 40
  iterations: 6
  optimizer: auto
  widen: 1.0
  smoothing: 1.0
  pilots: 1
  level_budget: null
  level_tolerance: 0.0002
explore:
  name: forward
check:
  tolerance: 0.02
  particles: 500
  steps: 2

N: 3
N_T: 3
goal: optimum
accuracy: null
absolute_accuracy: null
max_work: 0.01
max_seconds: null
start: null
name: null
tags: {}
tracking: mlflow
seed: 0
device: auto
dtype: float64
threads: 1
plots: false
problem:
  _target_: meanfield_cli.problems.price_impact.PriceImpact
  T: 0.3
  impact: 1.0
  holding: 2.0
  final: 0.3
  sigma: 0.5
  x0: 1.0
  std0: 0
net:
  name: deepset
  basis: auto
  pooling: auto
  phi: null
  features: 2
  psi:
  - 24
  knots: 8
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
  clouds: null
  first_iterations: 40
  iterations: 6
  optimizer: auto
  widen: 1.0
  smoothing: 1.0
  pilots: null
  level_budget: null
  level_tolerance: 0.0002
explore:
  name: forward
check:
  tolerance: 0.02
  particles: null
  steps: null

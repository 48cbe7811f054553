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
seed: 0
device: auto
dtype: float64
threads: null
plots: true
problem:
  _target_: saved_model.OwnNames
  d: 1
  T: 1.0
  t0: 0.0
  x0: 0.0
  std0: 0.3
  initial: null
  discount: 0.0
  coordinates:
  - 0.5
  - 1.0
  exit_cost: 5.0
  observables: 3
net:
  name: deepset
  basis: auto
  pooling: auto
  phi: null
  features: null
  psi:
  - 24
  hidden:
  - 64
  - 64
  knots: null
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
  iterations: 500
  batch: null
  rate: 0.02
  hidden:
  - 10
  - 10
  - 10
  nodes: null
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
  centre: 0.0
  mean_max: 1.0
  std_min: 0.0
  std_max: 1.0
  components: 5
check:
  tolerance: 0.02
  particles: 500
  steps: 2

N: .inf
N_T: 8
goal: optimum
accuracy: null
absolute_accuracy: null
max_work: 200.0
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
  _target_: saved_model.Largest
  d: 1
  T: 1.0
  t0: 0.0
  x0: 0.0
  std0: 0.3
  initial: null
  discount: 0.0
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
  name: grid
  grading: 1.0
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
  nodes: 25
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
  centre: 0.0
  mean_max: 1.0
  std_min: 0.0
  std_max: 1.0
  components: 5
check:
  tolerance: 0.02
  particles: null
  steps: null

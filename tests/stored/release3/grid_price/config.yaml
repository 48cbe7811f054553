N: .inf
N_T: null
goal: nash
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
threads: 1
plots: false
problem:
  _target_: meanfield_cli.problems.huggett.Huggett
  T: .inf
  initial: stationary
  discount: 0.05
  gamma: 2.0
  incomes:
  - 0.1
  - 0.2
  rates:
  - 1.2
  - 1.2
  limit: -0.15
  interest:
  - -0.05
  - 0.049
net:
  name: deepset
  basis: auto
  pooling: auto
  phi: null
  features: 4
  psi:
  - 24
  knots: 128
derivative:
  name: ad
activation:
  name: silu
  z: null
scheme:
  name: grid
  nodes: 41
train:
  name: fast
  clouds: null
  first_iterations: 40
  iterations: 6
  optimizer: auto
  widen: 1.0
  smoothing: 1.0
  pilots: 4
  level_budget: 12000000
  level_tolerance: 0.0002
explore:
  name: forward
check:
  tolerance: 0.02
  particles: 60000
  steps: 16

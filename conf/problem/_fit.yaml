# @package _global_
# The fitting tests share these settings. Each trains a network on a known symmetric function.
N: 100
dtype: float32
problem:
  _target_: meanfield_cli.problems.fit_functions.FitFunction
  std: 1.0
  batch: 300
  iterations: 100
  rounds: 1000
  samples: 20000
  threshold: 1.0e-5
  rate: 1.0e-3
  final_rate: 1.0e-5
tuned:
  fast:
    # After this many rounds the learning rate has decayed to its minimum.
    problem: {rounds: 100, rate: 2.0e-3}
    net: {phi: [64, 64], features: 16, psi: [128, 128], knots: 256}
  paper:
    net: {phi: [64, 64, 64, 128], features: 1024, psi: [512, 256], pooling: sum}

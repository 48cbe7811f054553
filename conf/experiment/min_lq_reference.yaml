# @package _global_
# min/max linear-quadratic control: reference values, and scheme=global_policy
defaults:
  - override /problem: min_lq
  - override /activation: tanh
  - override /scheme: global_policy
plots: false
N: 10000
N_T: 50
dtype: float32
check:
  particles: 30000
tuned:
  fast:
    scheme: {iterations: 175, rate: 0.03}
hydra:
  sweeper:
    params:
      problem.case: 1,2,3,4
      seed: range(10)

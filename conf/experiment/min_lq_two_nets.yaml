# @package _global_
# min/max linear-quadratic control, with ReLU and two networks
defaults:
  - _survey
  - _self_
  - override /problem: min_lq
  - override /activation: relu
  - override /derivative: ad
plots: false
tuned:
  fast:
    # This table takes longest, and the paper's errors are 0.6% or more, so the fit is cheaper.
    train: {clouds: 56, iterations: 2}
hydra:
  sweeper:
    params:
      problem.case: 1,2,3,4
      N: 100,500
      N_T: 30,60
      seed: range(10)

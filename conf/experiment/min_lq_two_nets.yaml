# @package _global_
# min/max LQ: ReLU, two networks
defaults:
  - _survey
  - _self_
  - override /problem: min_lq
  - override /activation: relu
  - override /derivative: ad
plots: false
tuned:
  fast:
    # The longest table, against errors of 0.6% and more.
    train: {clouds: 56, iterations: 2}
hydra:
  sweeper:
    params:
      problem.case: 1,2,3,4
      N: 100,500
      N_T: 30,60
      seed: range(10)

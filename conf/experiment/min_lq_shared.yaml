# @package _global_
# min/max linear-quadratic control, with ReLU and one network
defaults:
  - _survey
  - _self_
  - override /problem: min_lq
  - override /activation: relu
  - override /derivative: shared
plots: false
hydra:
  sweeper:
    params:
      problem.case: 1,2,3,4
      N: 100,500
      N_T: 30,60
      seed: range(10)

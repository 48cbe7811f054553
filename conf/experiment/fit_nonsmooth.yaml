# @package _global_
# fitting tests on a piecewise function and on a function of the maximum
defaults:
  - override /problem: fit_value2
plots: false
tuned:
  fast:
    problem: {rounds: 8}
hydra:
  sweeper:
    params:
      problem: fit_value2,fit_value3
      activation: relu,tanh
      variant: pointnet,deepset,dense3,dense4,dense3_wide,dense4_wide

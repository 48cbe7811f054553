# @package _global_
# fitting tests on an oscillating function, at N = 1000
defaults:
  - override /problem: fit_value4
plots: false
tuned:
  fast:
    # A round of the widest feedforward network takes a minute.
    problem: {rounds: 1}
hydra:
  sweeper:
    params:
      activation: relu,tanh
      variant: pointnet,deepset,dense3,dense4,dense3_wide,dense4_wide

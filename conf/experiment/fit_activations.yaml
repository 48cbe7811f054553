# @package _global_
# fitting tests that compare three activations on a smooth function
defaults:
  - override /problem: fit_value1
plots: false
tuned:
  fast:
    problem: {rounds: 16}
hydra:
  sweeper:
    params:
      activation: relu,tanh,elu
      variant: pointnet,deepset,dense3,dense4,dense3_wide,dense4_wide

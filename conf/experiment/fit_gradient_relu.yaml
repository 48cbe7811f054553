# @package _global_
# fitting tests for gradients, with ReLU
defaults:
  - override /problem: fit_gradient1
  - override /activation: relu
plots: false
tuned:
  fast:
    problem: {rounds: 16}
    # A piecewise linear network needs many units to fit a parabola to 1e-5.
    net: {features: 2, psi: [2048]}
hydra:
  sweeper:
    params:
      problem: fit_gradient1,fit_gradient2,fit_gradient3
      N: 10,100
      variant: dense3,deepderset,ad_deepset

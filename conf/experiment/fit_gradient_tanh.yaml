# @package _global_
# fitting tests for gradients, with tanh
defaults:
  - override /problem: fit_gradient1
  - override /activation: tanh
plots: false
tuned:
  fast:
    # A low learning rate keeps the hidden units smooth, which helps the least-squares fit.
    problem: {rounds: 16, rate: 5.0e-4}
    net: {features: 4}
hydra:
  sweeper:
    params:
      problem: fit_gradient1,fit_gradient2,fit_gradient3
      N: 10,100
      variant: dense3,deepderset,ad_deepset

# @package _global_
# fitting gradients with ReLU
defaults:
  - override /problem: fit_gradient1
  - override /activation: relu
plots: false
hydra:
  sweeper:
    params:
      problem: fit_gradient1,fit_gradient2,fit_gradient3
      N: 10,100
      variant: dense3,deepderset,ad_deepset

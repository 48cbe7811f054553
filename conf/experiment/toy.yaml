# @package _global_
# the toy PDE: three choices of network
defaults:
  - override /problem: toy
  - override /activation: relu
plots: false
tuned:
  fast:
    # A cosine takes many ReLU kinks, and their residuals a large sample.
    net: {features: 2, psi: [160]}
    train: {clouds: 300, level_budget: 100000000}
hydra:
  sweeper:
    params:
      variant: ad_deepset,deepderset,dense3

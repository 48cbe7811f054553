# @package _global_
# the paper's toy PDE, with three kinds of network
defaults:
  - override /problem: toy
  - override /activation: relu
plots: false
tuned:
  fast:
    # Fitting a cosine takes many ReLU units, and averaging their residuals takes a large sample.
    net: {features: 2, psi: [160]}
    train: {clouds: 300, level_budget: 100000000}
  fast_feedforward:
    # This network has seven million weights, so the default budget would take most of an hour.
    train: {clouds: 100, first_iterations: 15, iterations: 1, level_budget: 6000000}
hydra:
  sweeper:
    params:
      variant: ad_deepset,deepderset,dense3

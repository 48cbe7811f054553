# @package _global_
# fitting test: the vector field cos(x_i) if x_i < 0, and 1 otherwise
defaults:
  - _fit
  - _self_
  - override /derivative: direct
problem:
  function: gradient2
  rounds: 5000
tuned:
  fast:
    net: {features: 4}

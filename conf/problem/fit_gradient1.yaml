# @package _global_
# fitting test: the vector field exp(m + m^3)(1 + 3 x_i^2), with m the mean
defaults:
  - _fit
  - _self_
  - override /derivative: direct
problem:
  function: gradient1
  rounds: 5000
tuned:
  fast:
    net: {features: 4}

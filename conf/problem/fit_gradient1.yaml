# @package _global_
# fitting test: the field exp(m + m^3)(1 + 3x^2)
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

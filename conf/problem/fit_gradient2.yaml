# @package _global_
# fitting test: the field cos(x) or 1, by the sign of x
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

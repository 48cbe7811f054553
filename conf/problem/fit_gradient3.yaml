# @package _global_
# fitting test: the vector field sin(s / sqrt(N)) / sqrt(N), with s the sum
defaults:
  - _fit
  - _self_
  - override /derivative: direct
problem:
  function: gradient3
  rounds: 5000
tuned:
  fast:
    net: {features: 4}

# @package _global_
# fitting test: a cubic polynomial of the largest particle
defaults: [_fit, _self_]
problem:
  function: value3
  rate: 1.0e-4

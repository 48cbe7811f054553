# @package _global_
# fitting test: a cubic of the maximum
defaults: [_fit, _self_]
problem:
  function: value3
  rate: 1.0e-4

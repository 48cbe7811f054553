# @package _global_
# fitting test: exp(2m + 3m^3), with m the mean
defaults: [_fit, _self_]
problem:
  function: value1

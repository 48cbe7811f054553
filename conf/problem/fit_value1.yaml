# @package _global_
# fitting test: exp(2m + 3m^3) of the mean m
defaults: [_fit, _self_]
problem:
  function: value1

# @package _global_
# fitting test: the mean of f(x_i), with f(x) = sin(x) if x < 0, and x otherwise
defaults: [_fit, _self_]
problem:
  function: value2

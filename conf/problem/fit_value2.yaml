# @package _global_
# fitting test: the mean of sin(x) or x, by the sign of x
defaults: [_fit, _self_]
problem:
  function: value2

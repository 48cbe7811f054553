# @package _global_
# fitting test: cos(2s + 3s^2), with s the sum
defaults: [_fit, _self_]
N: 1000
problem:
  function: value4
  rate: 5.0e-5
  final_rate: 5.0e-6

# @package _global_
# fitting test: t + cos(t s / sqrt(N)), with s the sum
defaults: [_fit, _self_]
problem:
  function: time2
tuned:
  fast:
    net: {features: 4, psi: [256, 512]}

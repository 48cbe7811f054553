# @package _global_
# fitting test: exp(m (t + 2t^2) + 3t m^3), with m the mean
defaults: [_fit, _self_]
problem:
  function: time1
tuned:
  fast:
    net: {features: 4, psi: [256, 512]}

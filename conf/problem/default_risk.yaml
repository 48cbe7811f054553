# @package _global_
# pricing with a default intensity that depends on the price
N: 100
N_T: 30
problem:
  _target_: meanfield_cli.problems.default_risk.DefaultRisk
  T: 1.0
  mu: 0.02
  sigma: 0.2
  x0: 100.0
  r: 0.02
  recovery: 0.6666666666666666
  thresholds: [50.0, 70.0]
  intensity_high: 0.2
  intensity_low: 0.02

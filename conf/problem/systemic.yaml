# @package _global_
# systemic risk between banks, a linear-quadratic mean-field control problem
N: 1000
N_T: 60
problem:
  _target_: meanfield_cli.problems.systemic.Systemic
  T: 1.0
  sigma: 1.0
  kappa: 0.6
  q: 0.8
  c: 2.0
  eta: 1.0
  rho: 0.0
  x0: 0.0
  std0: 0.0
  d: 1

# @package _global_
# min/max linear-quadratic control with two targets; cases 1 to 4
N: 500
N_T: 60
problem:
  _target_: meanfield_cli.problems.min_lq.MinLQ
  T: 0.5
  case: 1
  sigma: null
  x0: null
  std0: null
  targets: [0.25, 1.75]
  A: 0.0
  A_bar: 0.0
  B: 1.0
  Q: 0.0
  Q_bar: 1.0
  S: 1.0
  R: 1.0

# @package _global_
# option pricing with a higher interest rate for borrowing than for lending
N: 100
N_T: 30
problem:
  _target_: meanfield_cli.problems.different_rates.DifferentRates
  T: 0.5
  r: 0.04
  R: 0.06
  sigma: 0.2
  x0: 100.0
  strikes: [120.0, 150.0]
  weights: [1.0, -2.0]

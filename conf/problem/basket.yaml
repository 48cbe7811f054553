# @package _global_
# options on many assets: max_call, sum_call, binary_sum or product_put
N: 100
N_T: 20
problem:
  _target_: meanfield_cli.problems.basket.Basket
  T: 1.0
  payoff: max_call
  strike: null
  exercise_dates: null
  r: 0.05
  dividend: 0.0
  sigma: 0.2
  correlation: 0.0
  x0: 100.0

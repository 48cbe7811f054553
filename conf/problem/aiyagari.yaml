# @package _global_
# Aiyagari's economy: households save in capital against income risk
N: .inf
goal: nash
problem:
  _target_: meanfield_cli.problems.aiyagari.Aiyagari
  T: .inf
  initial: stationary
  discount: 0.05
  gamma: 1.0
  incomes: [1.0, 2.0]
  rates: [0.11, 0.11]
  productivity: 0.1
  share: 0.33
  depreciation: 0.05

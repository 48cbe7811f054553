# @package _global_
# Overlapping generations that save for their retirement
N: .inf
goal: nash
problem:
  _target_: meanfield_cli.problems.life_cycle.LifeCycle
  T: .inf
  initial: stationary
  discount: 0.02
  gamma: 2.0
  incomes: [0.7, 1.0, 1.2, 1.1, 0.4]
  rates: [0.1, 0.1, 0.1, 0.1, 0.0625]
  share: 0.33
  depreciation: 0.06

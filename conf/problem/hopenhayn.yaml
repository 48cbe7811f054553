# @package _global_
# An industry that firms enter and leave
N: .inf
goal: nash
problem:
  _target_: meanfield_cli.problems.hopenhayn.Hopenhayn
  T: .inf
  initial: stationary
  discount: 0.1
  growth: -0.06
  sigma: 0.2
  entry_cost: 2.0
  demand: 0.5

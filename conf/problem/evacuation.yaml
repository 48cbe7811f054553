# @package _global_
# a crowd leaves a room, slowed by its own density
N: .inf
goal: nash
problem:
  _target_: meanfield_cli.problems.evacuation.Evacuation
  T: 1.0
  sigma: 0.25
  congestion: 0.5
  lateness: 2.0

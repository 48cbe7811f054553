# @package _global_
# pedestrians leave a room, and are slowed by congestion
N: .inf
goal: nash
problem:
  _target_: meanfield_cli.problems.evacuation.Evacuation
  T: 1.0
  sigma: 0.25
  congestion: 0.5
  lateness: 2.0

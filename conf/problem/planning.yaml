# @package _global_
# a population is steered from one Gaussian into two
N: .inf
goal: nash
problem:
  _target_: meanfield_cli.problems.planning.Planning
  T: 1.0
  std0: 0.2
  sigma: 0.3
  penalty: 10.0
  targets: [-0.5, 1.0]
  width: 0.2
  room: 4.0

# @package _global_
# drivers choose their speed on a ring road, and a jam dissolves
N: .inf
goal: nash
problem:
  _target_: meanfield_cli.problems.traffic.Traffic
  T: 3.0
  sigma: 0.0
  background: 0.05
  peak: 0.95
  width: 0.1

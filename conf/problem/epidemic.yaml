# @package _global_
# an SIS epidemic in which people choose their rate of contact
N: .inf
goal: nash
problem:
  _target_: meanfield_cli.problems.epidemic.Epidemic
  T: 8.0
  beta: 2.0
  recovery: 0.5
  sickness: 1.5
  first: 0.05

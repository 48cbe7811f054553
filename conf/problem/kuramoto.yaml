# @package _global_
# Kuramoto oscillators, which pay a cost for being out of phase with each other
N: 2000
N_T: 32
problem:
  _target_: meanfield_cli.problems.kuramoto.Kuramoto
  T: 2.0
  coupling: 3.0
  sigma: 1.0
  discount: 0.0
  x0: 0.0
  std0: 1.2

# @package _global_
# firms sell an exhaustible resource until it runs out
N: .inf
goal: nash
problem:
  _target_: meanfield_cli.problems.cournot.Cournot
  T: 3.0
  discount: 0.2
  sigma: 0.2
  rivalry: 1.0
  closing: 0.0
  reserves: [0.1, 1.0]

# @package _global_
# the paper's semilinear test PDE, whose solution is a cosine of the sum
N: 1000
N_T: 60
problem:
  _target_: meanfield_cli.problems.toy.Toy
  T: 1.0
  x0: 1.0
tuned:
  fast:
    train: {level_budget: 30000000}
  paper:
    train: {first_rate: 1.0e-5, rate: 1.0e-5}

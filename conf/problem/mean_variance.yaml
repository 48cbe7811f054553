# @package _global_
# Markowitz's mean-variance portfolio problem, whose PDE is fully nonlinear
N: 100
N_T: 20
problem:
  _target_: meanfield_cli.problems.mean_variance.MeanVariance
  T: 1.0
  beta: 0.15
  nu: 0.35
  risk_aversion: 1.0
  x0: 1.0
tuned:
  paper:
    train: {batch: 50, iterations: 4000}

# @package _global_
# mean-variance portfolio selection, with ReLU for U and tanh for Z
defaults:
  - _survey
  - _self_
  - override /problem: mean_variance
  - override /activation: relu
  - override /derivative: ad
plots: false
tuned:
  fast:
    # Use the default number of clouds: at N = 10, a Hessian learned from 96 can blow up.
    train: {clouds: null}
  paper:
    train: {batch: 50, iterations: 4000}
activation:
  z: tanh
hydra:
  sweeper:
    params:
      N_T: 10,20,30
      N: 10,100
      seed: range(10)

# @package _global_
# systemic risk, with ReLU and two networks
defaults:
  - _survey
  - _self_
  - override /problem: systemic
  - override /activation: relu
  - override /derivative: ad
plots: false
hydra:
  sweeper:
    params:
      N_T: 15,30,60
      N: 10,100,500,1000
      seed: range(10)

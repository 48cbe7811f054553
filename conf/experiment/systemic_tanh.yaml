# @package _global_
# systemic risk, with tanh and two networks
defaults:
  - _survey
  - _self_
  - override /problem: systemic
  - override /activation: tanh
  - override /derivative: ad
plots: false
hydra:
  sweeper:
    params:
      N_T: 15,30,60
      N: 10,100,500,1000
      seed: range(10)

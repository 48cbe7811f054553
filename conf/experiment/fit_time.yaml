# @package _global_
# fitting tests on functions of both time and the particles
defaults:
  - override /problem: fit_time1
  - override /activation: relu
plots: false
tuned:
  fast:
    problem: {rounds: 16}
hydra:
  sweeper:
    params:
      problem: fit_time1,fit_time2
      variant: deepset,dense3

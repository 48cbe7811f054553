# @package _global_
# These tables take hundreds of runs, and the paper's errors are 0.2% or more, so a cheaper fit
# than the default is enough.
check:
  particles: 10000
tuned:
  fast:
    train: {clouds: 96, first_iterations: 15, level_budget: 1500000}
  paper:
    # At the paper's learning rates, networks of the default sizes end with errors of 5 to 9%.
    net: {phi: [64, 64], features: 32, psi: [64, 64]}

# @package _global_
# Hundreds of runs, against errors of 0.2% and more: a lighter fit than the default is enough.
check:
  particles: 10000
tuned:
  fast:
    train: {clouds: 96, first_iterations: 15, level_budget: 1500000}

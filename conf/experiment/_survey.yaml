# @package _global_
# Hundreds of runs, against errors of 0.2% and more: a lighter fit than the default is enough.
check:
  particles: 10000
tuned:
  fast:
    train: {clouds: 96, first_iterations: 15, level_budget: 1500000}
  paper:
    # At the printed rates, Adam leaves networks of the default sizes 5 to 9% off.
    net: {phi: [64, 64], features: 32, psi: [64, 64]}

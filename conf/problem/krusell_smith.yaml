# @package _global_
# the Krusell-Smith economy: Aiyagari's with aggregate productivity shocks
N: .inf
N_T: 32
goal: nash
problem:
  _target_: meanfield_cli.problems.krusell_smith.KrusellSmith
  T: .inf
  initial: stationary
  discount: 0.01005033585350145
  share: 0.36
  depreciation: 0.025
  hours: 0.3271
  home_income: 0.07
  productivities: [1.01, 0.99]
  duration: 8.0
  unemployment: [0.04, 0.1]
  spells: [1.5, 2.5]

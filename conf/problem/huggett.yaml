# @package _global_
# Huggett's economy: households borrow and lend at the market-clearing rate
N: .inf
goal: nash
problem:
  _target_: meanfield_cli.problems.huggett.Huggett
  T: .inf
  initial: stationary
  discount: 0.05
  gamma: 2.0
  incomes: [0.1, 0.2]
  rates: [1.2, 1.2]
  limit: -0.15
  interest: [-0.05, 0.049]

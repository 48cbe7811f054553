# @package _global_
# A New Keynesian economy whose households differ in wealth and income
N: .inf
goal: nash
problem:
  _target_: meanfield_cli.problems.hank.Hank
  T: .inf
  initial: stationary
  discount: 0.04
  gamma: 2.0
  incomes: [0.5, 1.5]
  rates: [0.2, 0.2]
  bonds: 3.0
  slope: 0.1
  taylor: 1.5
  neutral: 0.014715
  tightening: 0.0

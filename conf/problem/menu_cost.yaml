# @package _global_
# Firms that pay a fixed cost to change their price
N: .inf
goal: nash
problem:
  _target_: meanfield_cli.problems.menu_cost.MenuCost
  T: .inf
  initial: stationary
  discount: 0.04
  inflation: 0.02
  sigma: 0.1
  menu_cost: 0.01
  following: 0.5
  largest_gap: 1.0

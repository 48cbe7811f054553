# @package _global_
# Depositors who choose when to leave a bank
N: .inf
goal: nash
problem:
  _target_: meanfield_cli.problems.bank_run.BankRun
  T: 2.0
  x0: 1.0
  std0: 0.15
  discount: 0.05
  trend: -0.4
  sigma: 0.3
  contagion: 0.3

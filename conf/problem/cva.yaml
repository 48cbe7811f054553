# @package _global_
# credit valuation adjustment for a call spread on the minimum of many assets
N: 100
N_T: 30
problem:
  _target_: meanfield_cli.problems.cva.CVA
  T: 2.0
  beta: 0.03
  sigma: 0.2
  x0: 100.0
  strikes: [30.0, 60.0]
  shift: 15.0
tuned:
  fast:
    # The value is only half the payoff's standard deviation, so it needs a large sample.
    train: {level_budget: 24000000}

# @package _global_
# a population in the plane walks around an obstacle to a target
N: 200
N_T: 32
problem:
  _target_: meanfield_cli.problems.obstacle.Obstacle
  T: 1.0
  height: 5.0
  radius: 0.4
  cohesion: 0.2
  urgency: 2.0
  target: [1.5, 0.0]
  sigma: 0.5
  x0: [-1.5, 0.1]
  std0: 0.2

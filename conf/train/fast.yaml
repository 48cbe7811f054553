# regression on values and gradients by Gauss-Newton, which takes seconds
name: fast
clouds: null
first_iterations: 40
iterations: 6
optimizer: auto
widen: 1.0
smoothing: 1.0
pilots: 4
level_budget: 12000000
level_tolerance: 2.0e-4

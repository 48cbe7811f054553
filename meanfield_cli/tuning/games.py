"""Games. Sizes are by level of detail."""

# Players in a training cloud. An error in the others' controls costs a player its first power, not
# its square, so clouds are larger than a planner's.
PLAYERS = (256, 512, 1024, 2048)
# Labels in a batch, and the fewest clouds: a few for each gate.
LABELS = (16_000, 32_000, 64_000, 128_000)
LEAST_CLOUDS = (96, 112, 128, 160)
# What a cloud costs beside its players, in players.
CLOUD_COST = 20
# Features of the law whose products are gates too.
SQUARED = (3, 4, 5, 6)
# Beyond these unknowns the factorisations would cost more than the labels.
MOST_WEIGHTS = (700, 1100, 1500, 2200)
# A cloud this far out, in standard deviations, counts half. Its labels rest on the last fit's rim.
REMOTE = 1.5
# Where the search for penalties starts: on roughness, linear gates, and products.
FIRST_PENALTIES = (0.0, -6.0, -5.0)
ROUGHNESS, RIDGE = (-2.0, 8.0), (-11.0, 2.0)
# Among so few players the noise does not average out, and a label takes more sets of points.
FEW_PLAYERS, MOST_FLIPS = 16, 8

# A label is cut off this many usual changes above the cost of doing nothing.
SPIKE = 4.0

# Up to this many players, each one's effect on the law of the controls is differentiated exactly.
# Beyond, that of a few landmarks is, and the others' is interpolated.
EXACT_PLAYERS, LANDMARKS = 12, 4
# The relative error of an equilibrium in the controls, and the iterations and memory to reach it.
CONTROL_TOLERANCE, CONTROL_ITERATIONS, CONTROL_MEMORY = 1e-4, 40, 4

# A law that still moves after these pilots is cycling.
MOST_PILOTS = 16
# A planner's pilots need only show roughly where the law goes.
PLANNER_PILOTS = 3
# A first pilot with a loss this large at some step has been outrun by its law.
OUTRUN_LOSS = 0.05
# The share of players that scout, in pilots and for the reply. They go this many standard
# deviations of the law without control; and at most, over d, so many of the controlled one.
SCOUTS, SCOUT_REACH, FARTHEST_SCOUT = 0.015, 5.0, 14.0
# One player in so many deviates. Their effect on each other is measured on the rest.
DEVIATING = 32
# The work of a player's step, in particle-steps of a planner.
EFFORT = 2

# The first pilots' steps.
FIRST_STEPS = 8
# Without `accuracy`, the checks aim at this relative error. Each has a share for its noise.
USUAL_GOAL, NOISE_SHARE = 2e-3, 0.08
# Players that a check may sample to reach `accuracy`, for a model of the least effort.
CHECK_PARTICLES = 1_000_000
# The error of the extrapolation to step zero, as a share of it: from two grids, and at least from
# three. A kink leaves less than second order.
TIME_MARGIN, LEAST_MISSED = 1.0, 0.25
# The reply's errors count only by their square, so its grid is this many times coarser.
REPLY_COARSENING = 4
# A reply that is this many times noisier than was asked for has gone astray on that grid.
WILD_REPLY = 1000

"""Optimal stopping. A draw is one evaluation of the value ahead, for one particle."""

# The steps of a grid that nobody typed: where steps are exact, where not, and for `any`.
EXACT_STEPS, INEXACT_STEPS, CONTINUOUS_STEPS = 8, 24, 96
# The share of the gap to continuous exercise that its extrapolation may miss.
GAP_DOUBT = 0.1
# Points for each label, over all the steps and at least: a short step has little noise.
LABEL_POINTS, LEAST_POINTS = 288, 16
# Small clouds are cheap, and get as many as make this many draws.
LABEL_DRAWS = 24_000
# What a cloud costs beside its particles, in particles.
CLOUD_DRAWS = 12
# Points for each step of a path of the bounds. Their noise raises the upper bound, as 1 / points.
FEWEST_INNER, MOST_INNER = 16, 1024
# Paths that measure that noise; the fewest for the bounds, whose gap comes from rare events; and
# as many as leave the networks' own error a small part of the noise.
PILOT_PATHS, FEWEST_PATHS, USUAL_PATHS = 100, 400, 1500
# Draws for each of `check.particles`, and for the price of one particle-step of `max_work`.
DRAWS_PER_PARTICLE, DRAWS_PER_STEP = 10_000, 30
# Without `accuracy`, the bounds aim at this relative error.
USUAL_GOAL = 1e-3
# Shares of the goal for a bound's standard error, and for what inner noise adds to the gap.
NOISE_SHARE, BIAS_SHARE = 0.16, 0.3
# Many dates set the bounds apart. A standard error below this share of that would hardly show.
WIDTH_SHARE = 0.08

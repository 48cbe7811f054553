"""Pilots, and the rounds of refinement. Stiffness is the step times the rate at which H pulls."""

# --- Explicit schemes

# Euler's method is unstable beyond this stiffness.
MAX_STIFFNESS = 2.0
# A pilot only finds the way, so it is coarse, but stays well inside that limit.
EXPLICIT_PILOT_STEPS = 10
EXPLICIT_PILOT_STIFFNESS = 0.5
# A move of the law, in its own standard deviations, that blended and widened paths still cover.
EXPLICIT_SETTLED = 0.7
# Measures such a move to a few hundredths.
LAW_PARTICLES = 4000

# --- Pilots of the semi-Lagrangian scheme

# They start coarse, and never cost more than a main pass.
FIRST_STEPS = 8
MOST_STEPS = 32
# A law that still moves after these lies in a flat valley, where it matters little.
MOST_PILOTS = 10
# A stiffer step is stable, but its law is a caricature.
PILOT_STIFFNESS = 1.0
# Labels grow noisy with the length of a step, so a loss above this asks for more steps.
NOISY_LOSS = 0.02
# A move of the law, in its own standard deviations, that the training clouds cover anyway.
SETTLED = 0.12
# Two routes' costs are compared to this relative error, on this many particles.
ROUTE_TOLERANCE = 1e-3
ROUTE_PARTICLES = 5000

# --- The search for other valleys of the cost

# Pushes for each dimension, and steps for each: rough, since a pilot follows.
PUSHES = 96
PUSH_STEPS = 12
# A push lasts for this share of the horizon, which leaves time to feel the place it reaches.
PUSHED = 1 / 3
# The pushed cloud has this share of its spread, so that it fits into one valley.
TIGHTNESS = 0.1
# Each valley costs two pilots or more.
MOST_VALLEYS = 3
# The middle share of a cloud. The pilots have already weighed the valleys within it.
BULK = 0.85
# Factors on the noise. Each law lies within the training clouds of the one before.
NOISE_FACTORS = (4.0, 2.5, 1.6)
# A law with more noise is only a stepping stone, and need not settle.
MOST_NOISY_PILOTS = 4

# --- Rounds

# Each round doubles the work, so `max_work` ends them long before this.
MAX_ROUNDS = 10
# A bound this many times the best round's is more than a check that sampled less can explain.
DIVERGED = 10
# One round that fails to gain may be bad luck.
MOST_SETBACKS = 2
# There are three causes of error, so one is refined if it takes more than this share of the goal.
SHARE = 0.3
# Noise this many times the goal needs more than one halving of the step.
FAR = 15
# Particles that a check may sample for each one trained on. Beyond that a finer round is cheaper.
SAMPLING_SHARE = 6
# The Hessian's quantile on a second try: well inside the data, and it still covers most paths.
TIGHT_TRUNCATION = 0.95
# After a round whose bound is below this share of the value, the law moves little more.
PINNED = 0.03
# Pilots that fit their labels this well show that their networks are fine enough.
PLAIN_LOSS = 1e-4
# Without `accuracy`, the fit is made finer while it costs this share of the value...
FIT_GOAL = 2e-3
# ...and each refinement leaves less than this share of that cost.
FIT_GAIN = 0.7

# --- Very many particles

# Beyond this N a mean-field problem is solved on clouds of that size, and extrapolated in 1 / N.
LARGE_N, STAND_IN = 5000, 1024
# The sizes at which the value is measured are this far apart, and go no higher than this.
SIZE_RATIO, LARGEST_MEASURED = 4, 65_536
# The share of `accuracy` that is kept for that step, and of that the standard error at one size.
SIZE_SHARE, SIZE_NOISE = 0.15, 0.6
# Particle-steps at each size, to begin with: a second or two.
SIZE_WORK = 2_500_000

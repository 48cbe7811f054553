"""Fitting a spline DeepSet."""

# --- Sizes, by level of detail. Each level costs about twice the one before.

MAX_DETAIL = 3
# Particles in a batch: hundreds for each cell of a line.
PARTICLES = (16_000, 30_000, 56_000, 104_000)
# However large the clouds, there are a few for each gate.
FEWEST_CLOUDS = (64, 96, 128, 160)
# Particles in a training cloud. A mean-field value changes with that size only by O(1/size).
CLOUD_SIZE = (128, 192, 320, 512)
# Gates are learned from whole clouds, of which there are a few for each feature and bump.
FEATURES = (5, 8, 10, 12)
BUMPS = (8, 12, 16, 20)
# A ramp is one unknown, so a profile can afford many.
RAMPS = (40, 64, 80, 96)
# Cells along an axis: of a line, of a plane, and of each of several lines or planes.
LINE_CELLS = (48, 96, 160, 256)
PLANE_CELLS = (12, 20, 28, 38)
SPACE_CELLS = (8, 16, 24, 32)
PLANES_CELLS = (0, 6, 10, 14)
# With more unknowns than these, the factorisations would cost more than the labels.
MAX_TABLE = 2000
MAX_WEIGHTS = 1600

# --- Penalties, as powers of ten

# Where the search starts: on the own table's roughness, the gates s, the bumps and the ramps.
FIRST_PENALTIES = (0.0, -5.0, -4.0, -5.0)
# Beyond these ranges a penalty has no effect, or leaves nothing but a quadratic.
ROUGHNESS, RIDGE = (-1.0, 7.0), (-11.0, 2.0)
# The least ridge, for each unit of relative loss that one cloud brings. Held-out clouds lie among
# the others, and cannot tell what wild weights would do elsewhere.
LEAST_RIDGE = 0.3
# One cloud in so many judges the penalties. Fewer would judge mostly by their own noise.
HELD_OUT = 3
# The search moves a power by one in each round, and stops once a round gains under 3%.
MOST_SEARCHES = 8
WORTHWHILE = 0.97
# With more unknowns than this, a warm fit tries to change only one of its penalties.
CHEAP_UNKNOWNS = 700
# The penalty that is best for a gradient leaves too much noise in a Hessian.
HESSIAN_SMOOTHING = 30.0
# Where no particle is, slopes level off within about this many cells.
LEVELLING = 10.0
# How much the whole box counts beside the particles, so that a ridge also tames the tails.
BOX_SHARE = 0.1

# --- Placing the gates

# A bump's width, in distances between neighbouring bumps: wide enough that their sum is smooth.
BUMP_OVERLAP = 1.5
# A ramp's steepness times the distance to the next, for the same reason.
RAMP_SLOPE = 0.5
# Steadies one cloud's own fit along functions that its particles hardly see.
CLOUD_RIDGE = 0.02
# Alternating least squares for a matrix of nearly rank one settles within these.
RIDGE_ROUNDS = 6

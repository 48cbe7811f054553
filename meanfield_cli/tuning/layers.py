"""Fitting a layered DeepSet."""

# --- The basis of phi

# Slope of a unit times the distance between units, so that neighbours overlap smoothly.
OVERLAP = {"silu": 1.3, "tanh": 0.6, "elu": 1.0, "kink_aware_relu": 1.0}
# Units that span the whole box, so that a quadratic needs no narrow ones.
WIDE_UNITS = 4
# Points on which a basis is whitened: many times its size.
PROBES = 2048
# Rates of the softmax pooling, from nearly a mean to nearly a maximum.
SOFTMAX_RATES = (0.3, 0.8, 1.5, 2.5, 4.0, 6.5, 10.0)

# --- Gauss-Newton

# A factorisation grows as the cube of the unknowns, and beyond this it takes seconds.
MAX_GAUSS_NEWTON_UNKNOWNS = 3000
# Each level of detail has more unknowns, and this many times the clouds.
CLOUD_GROWTH = 1.5
# Features that a network gets unasked: with the widest phi, these stay well within that.
MOST_FEATURES = 12
# Half of these follow the axis, which is enough for a smooth profile along it.
UNITS_PER_AXIS = 24
# Each cloud holds a Gram matrix of this size squared.
MAX_BASIS = 256
# A DeepDerSet has a residual for each particle. This many outnumber its unknowns.
FIELD_ROWS = 3000
# First damping, and the relative gain below which Levenberg-Marquardt stops. A step that starts
# from its neighbour is nearly right, so it can be bold and brief.
COLD_START = (1e-2, 0.01)
WARM_START = (1e-4, 0.3)
# A step across an exercise date takes this many times the iterations.
THOROUGH = 3
# The level correction removes what is left of a relative loss this small.
NEGLIGIBLE_LOSS = 3e-7
# That correction serves one initial law. For all the others the fit itself must be finer.
EXPLORING_PRECISION = 0.003
# A factorisation is dear and a gradient cheap, so each factor serves this many more steps.
CHORD_STEPS = 2
# Up to this damping a step's promised gain tells of the next iteration's, which is not tried if
# the promise is below this share of a stall.
LOW_DAMPING, PROMISE_SHARE = 1e-4, 0.3
# Each rejection damps ten times more, so after these a step is too short to matter.
MAX_REJECTIONS = 8
# Keeps the normal equations definite in double precision.
MIN_DAMPING = 1e-9

# --- L-BFGS, for the networks that Gauss-Newton cannot fit

# Lets `train.iterations` mean a like amount of work for both optimizers.
LBFGS_STEPS_PER_ITERATION = 4
# A PointNet's maxima move to other particles as it learns, so they are found again this often.
LBFGS_ROUND = 30
# Particles kept beside those maxima, where the gradient must be learned to vanish.
SAMPLED_PARTICLES = 16

# --- Penalties

# Enough to measure how far H moves particles, at a small share of a step's cost.
PROBE_PARTICLES = 4000
# The least weights on phi's third derivative and on psi's output layer: they only break ties.
MIN_SMOOTHING = 1e-8
MIN_DECAY = 1e-7
# Holds the growth of a ripple, over all the steps of an explicit scheme, to a small factor.
RIPPLE_SMOOTHING = 20.0
# Ripples start in the tails, where few labels hold phi down.
TAIL_SMOOTHING = 3e-3
# The tails begin where the density falls to this share of its peak.
RARE = 0.01
# That density need only be rough: a kernel estimate from so many particles, of this width.
DENSITY_SAMPLE = 1000
BANDWIDTH = 0.2
# In a smaller cloud one stray particle carries the features out of psi's range.
FEW_PARTICLES = 10
# Detail this many times finer than one step's diffusion is the labels' noise.
DETAIL = 3.0
# The loss to expect on a kinked G, before any step has measured one.
TERMINAL_MISFIT = 0.05
# Kinks of a ReLU psi that cancel on this step's clouds put false curvature into the next labels.
RELU_DECAY = 1e-4

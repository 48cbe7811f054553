"""How training clouds are varied. Lengths are at full strength, in units of the law's spread.

They reach well beyond where one step, or one more pass, can move the law. Wider clouds would
spend the network on laws that never occur.
"""

# --- Explicit schemes, whose few features see little but a mean and a spread

WIDE_SHIFT = 0.35
WIDE_LOG_SCALE = 0.4
# Opens up clouds that sit on a point.
WIDE_BLUR = 0.3
# Labels are far noisier where G jumps, so there are this many times more clouds.
JUMP_CLOUDS = 3
# The networks' box is placed on clouds from so many times, which shows the whole horizon.
OVERVIEW_TIMES = 6
OVERVIEW_PARTICLES = 60_000

# --- The semi-Lagrangian scheme, which also reads the value where a trial control leads

SHIFT = 0.5
LOG_SCALE = 0.4
BLUR = 0.3
# A wave that changes the law's shape, and its least and greatest frequency in radians.
BEND = 0.3
FREQUENCIES = (0.5, 3.0)
# Of the logarithm of the density: it moves mass between modes, as no small move can.
TILT = 0.8
# This share of the particles goes this far, so that slopes are known between modes and in tails.
STRAYS = 0.08
STRAYING = 1.2
# Of the way in which a cloud already differs from the others, as it would on a rarer path.
EXAGGERATION = 1.2
# Where G follows one statistic of many particles, a batch has too few clouds to reach its tails.
# So those above this strength get a mean from so many to so many standard deviations out.
RARE_STRENGTH = 0.75
RARE_MEANS = (2.0, 4.5)
# In a plane, cells are too dear to spend on a rim wider than this.
ROOM = 0.7
# A tight law is widened by at least this share of its largest spread over time.
LEAST_SPREAD = 0.3
# A cloud at this share of full strength counts half, so that the fit is best on the law itself.
NEAR = 0.4
# In a focused round a cloud at this share counts a quarter, and one at full strength under 1%.
FOCUS = 0.3
# Paths that are resampled together: enough to choose among, with islands left to show the noise.
ISLAND = 16

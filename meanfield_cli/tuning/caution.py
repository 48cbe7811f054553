"""Noticing that a pass was misled by its own networks, and training it again with caution."""

# --- Noticing

# A false valley shows in some step's loss, so a pass that stays below this is not tried out.
TRUSTED_LOSS = 3e-3
# A rise in the cost counts from this share of it. Below that the rounds do better by refining.
SETBACK = 0.01
# The share of its cost by which a control may exceed its networks' promise. A pilot's law is still
# leaving the clouds that it was trained on, so only a wild promise counts against it.
MAIN_SLACK, PILOT_SLACK = 0.02, 0.8
# A setback is gross, and shows on few particles.
TRIAL_PARTICLES = 2000

# --- Caution

# The charge for an unfamiliar law at each level of caution, in the fit's own errors. It starts
# at none, because it also slows the law on its way to a better place.
CHARGES = (0.0, 4.0, 12.0)
# The check's challenger may meet the valleys that a cautious pass met. It then takes the lowest
# charge, since it would report what a higher one changes in the control as the networks' error.
CHALLENGER_CHARGE = CHARGES[1]
# This share of the training clouds lies within the rim. The rest are too few to go by.
RIM = 0.95
# No charge within this share of the way to the rim, where the law and half of the clouds lie.
FAMILIAR = 0.5
# Of the mean variance. Without it, moments that hardly vary would make the charge too stiff.
LEAST_VARIANCE = 1e-2
# A label counts half if its gradient changed over the step by this many times the median change.
OUTLYING = 3.0

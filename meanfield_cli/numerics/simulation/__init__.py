"""This package simulates clouds of particles forward in time.

step.py      Brownian increments, one time step of the forward process, and the loop over steps
feedback.py  paths under a given feedback control, with each particle's cost
walls.py     the effect of boundaries, periodic coordinates and regime switches on a step
own_step.py  the check that a user's `step` method agrees with the drift and the volatility
"""

"""Trainers: they fit one time step, given a scheme and clouds."""

"""A DeepSet made of splines, fitted by linear least squares."""

"""Families of functions of a cloud, each beside the fit that suits it."""

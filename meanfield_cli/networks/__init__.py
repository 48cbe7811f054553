"""Symmetric networks, their derivative networks, and dense ones."""

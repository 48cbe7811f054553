"""Closed-loop Nash equilibria of like players."""

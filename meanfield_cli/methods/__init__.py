"""Whole methods: each puts the parts together, and gives an `Outcome`."""

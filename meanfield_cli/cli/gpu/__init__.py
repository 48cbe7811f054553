"""Checking a GPU against the CPU. Nothing here needs Hydra, MLflow or an installed package."""

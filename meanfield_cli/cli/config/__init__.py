"""This package turns the key=value arguments of a command into checked jobs.

Start reading at `plan.make_plan`. It parses the arguments with `overrides`, composes the YAML files
that `catalogue` lists with `composer`, and builds each job with `job`. `preset` reads a complete
config as the starting point, and `hydra_keys` handles Hydra's own settings.
"""

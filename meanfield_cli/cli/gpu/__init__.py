"""This package implements `mfsolve gpu`, which checks a GPU against the CPU and times both.

Start reading at `comparison`. `jobs` lists the solves, `measure` runs one, and `workers` isolates
them in processes. Nothing here needs Hydra or MLflow, and mfsolve need not be installed.
"""

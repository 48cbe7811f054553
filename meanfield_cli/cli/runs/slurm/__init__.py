"""Sweeps on Slurm, with the keys of Hydra's submitit launcher.

That launcher waits on `sacct` and raises at the first dead task, so jobs are submitted and watched
here instead.
"""

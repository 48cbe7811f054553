"""This package starts, resumes and evaluates runs, sweeps and calibrations.

Start reading at `job.execute`, which takes one run folder to completion. `single`, `sweep` and
`calibrate` create such folders and call it, directly or through `launch` and `slurm`. `evaluate`
reads a finished run.
"""

"""This package runs sweeps on Slurm, configured by the keys of Hydra's submitit launcher.

That launcher depends on `sacct` and raises an error at the first task that dies, so the jobs are
submitted and monitored here instead. A job is one run of the sweep, and a task is the element of a
Slurm job array that executes it. Start reading at `watch.run_on_slurm`. `submit` writes the batch
script, and `task` is what runs on the compute node.
"""

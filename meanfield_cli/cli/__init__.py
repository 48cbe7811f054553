"""This package is the `mfsolve` command. Start reading at `main`, which parses the arguments.

config/     turns key=value arguments into checked jobs, using Hydra
runs/       executes runs, sweeps and calibrations, locally or on Slurm
tracking/   records runs in MLflow
display/    makes the tables and charts of a sweep
reproduce/  reproduces the paper's tables and figures
gpu/        checks a GPU against the CPU
"""

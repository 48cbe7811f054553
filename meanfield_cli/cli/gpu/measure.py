"""This module runs one test job on one device, and times it."""

import math
import warnings
from dataclasses import dataclass
from tempfile import TemporaryDirectory

import numpy as np
import torch

from meanfield_cli.cli.gpu.jobs import GpuJob
from meanfield_cli.cli.process import keep_freed_memory
from meanfield_cli.cli.runs.budget import estimated_seconds
from meanfield_cli.core.devices import threads
from meanfield_cli.core.rng import Rng
from meanfield_cli.errors import OutsideTrainedRange
from meanfield_cli.events import ignore
from meanfield_cli.solution import Solution, load
from meanfield_cli.solver import solve

# A job that is only timed runs this many training iterations.
TIMED_ITERATIONS = 50


@dataclass(frozen=True)
class Measurement:
    """A measurement holds the time and the result of one job on one device.

    `mismatch` is the relative change in the solution when it is saved and then loaded on the CPU.
    Numbers that were not measured are NaN.
    """

    seconds: float = math.nan
    value: float = math.nan
    value_error: float = math.nan
    mismatch: float = math.nan
    status: str = ""
    hardware: str = ""


def measure(job: GpuJob, device: str) -> Measurement:
    """Solve the job on `device` with one CPU thread, and return its time and result.

    A tiny version is solved first, so that the time to load the kernels is not counted.
    """
    keep_freed_memory()
    job = job.with_settings(device=device, threads=1)
    hardware = torch.cuda.get_device_name(device) if device.startswith("cuda") else device
    warm_up = job.tiny()
    solve(warm_up.problem, warm_up.settings, listener=ignore)
    if job.only_timed:
        with threads(1):
            seconds = estimated_seconds(job.problem, job.settings, TIMED_ITERATIONS)
        return Measurement(seconds, status="estimated", hardware=hardware)
    solution = solve(job.problem, job.settings, listener=ignore)
    report, mismatch = solution.report, reloaded_mismatch(solution, "cpu")
    return Measurement(
        report.seconds, report.value, report.value_error, mismatch, report.status, hardware
    )


def reloaded_mismatch(solution: Solution, device: str) -> float:
    """Save a solution, load it on `device`, and compare the two at the initial time.

    Both are evaluated on four slightly perturbed samples of the initial particles. Return the
    larger of the relative differences between their values and between their gradients.
    """
    problem, rng = solution.problem, Rng("reloaded")
    x = problem.sample_initial(rng, 4)
    # Where all particles start at one point, the gradient may be zero there.
    clouds = (x + 0.01 * (1 + x.abs()) * rng.normal(*x.shape)).numpy()
    with TemporaryDirectory() as folder:
        solution.save(f"{folder}/run")
        copy = load(f"{folder}/run", device)
    with warnings.catch_warnings(action="ignore", category=OutsideTrainedRange):
        pairs = [
            [getattr(each, method)(problem.t0, clouds) for each in (solution, copy)]
            for method in ("value", "gradient")
        ]
    return float(np.max([np.linalg.norm(a - b) / np.linalg.norm(a) for a, b in pairs]))

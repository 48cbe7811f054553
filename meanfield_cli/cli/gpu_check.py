"""mfsolve gpu: the same jobs on the CPU and on a GPU, compared and timed."""

from dataclasses import replace

import torch

from meanfield_cli.approx.timeline import Timeline
from meanfield_cli.cli.config.plan import make_plan
from meanfield_cli.core.devices import resolve_device
from meanfield_cli.core.rng import Rng
from meanfield_cli.events import ignore
from meanfield_cli.io.display.terminal import console
from meanfield_cli.model.base import Problem
from meanfield_cli.solution import Solution
from meanfield_cli.solver import solve

JOBS = [
    "problem=systemic N=1000",
    "problem=mean_variance scheme=second_order",
    "problem=basket",
    "problem=kuramoto accuracy=1e-3",
    "problem=obstacle accuracy=1e-3",
]
# The same weights differ between devices only by the order of their sums.
SAME_NETWORKS = 1e-8


def check_gpu(device: str) -> int:
    """The devices draw different random numbers, so values agree only within their errors."""
    resolve_device(device, torch.float64)
    failures = 0
    for words in JOBS:
        (job,) = make_plan(words.split()).jobs
        assert isinstance(job.problem, Problem)
        cpu, gpu = (
            solve(job.problem, replace(job.settings, device=name), listener=ignore)
            for name in ("cpu", device)
        )
        apart = abs(cpu.report.value - gpu.report.value)
        agree = apart <= cpu.report.value_error + gpu.report.value_error
        agree = agree and _mismatch(gpu) <= SAME_NETWORKS
        failures += not agree
        console().print(f"{words}: {'they agree' if agree else 'THEY DIFFER'}")
        for report in (cpu.report, gpu.report):
            console().print(
                f"  {report.device:<7} {report.value:.6g} +- {report.value_error:.1e}  "
                f"{report.seconds:.1f} s"
            )
    return int(failures > 0)


def _mismatch(solution: Solution) -> float:
    """The relative difference of its gradient from that of the same weights on the CPU."""
    problem, rng = solution.problem, Rng("copy")
    state = {key: value.cpu() for key, value in solution.model.state().items()}
    copy = Timeline.restored(problem, solution.settings, state, rng)
    t, x = solution.model.times[1], problem.sample_initial(rng, 4)
    x = x * (1 + 0.01 * rng.normal(*x.shape)) + 0.01 * rng.normal(*x.shape)
    there = solution.model.gradient(t, x.to(solution.model.span(t))).cpu()
    return float((copy.gradient(t, x) - there).norm() / there.norm().clamp_min(1e-300))

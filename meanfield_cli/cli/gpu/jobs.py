"""This module lists the solves that `mfsolve gpu`, the GPU tests and benchmarks/gpu.py share."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

from meanfield_cli.core.values import one_of
from meanfield_cli.model.base import Problem
from meanfield_cli.problems.basket import Basket
from meanfield_cli.problems.cournot import Cournot
from meanfield_cli.problems.kuramoto import Kuramoto
from meanfield_cli.problems.mean_variance import MeanVariance
from meanfield_cli.problems.systemic import Systemic
from meanfield_cli.settings import Check, FastTraining, PaperTraining, Scheme, Settings

BOTH_PRECISIONS, DOUBLE_ONLY = ("float64", "float32"), ("float64",)
# `GpuJob.tiny` trains with these two minimal settings.
TINY_FAST = FastTraining(clouds=16, first_iterations=4, iterations=2, pilots=0, level_budget=0)
TINY_PAPER = PaperTraining(batch=4, first_iterations=3, iterations=2)


@dataclass(frozen=True)
class GpuJob:
    """A GPU job is a solve to run on both devices, once in each of its `precisions`.

    A job that is `only_timed` would take hours. A few of its iterations are timed instead, and that
    time is scaled to the full number.
    """

    name: str
    problem: Problem
    settings: Settings
    precisions: tuple[str, ...] = BOTH_PRECISIONS
    only_timed: bool = False

    def with_settings(self, **changes: Any) -> "GpuJob":
        return replace(self, settings=replace(self.settings, **changes))

    def tiny(self) -> "GpuJob":
        """Return a version that takes about a second, for tests and for warming up."""
        problem = replace(self.problem, N=3, T=0.1)
        if isinstance(problem, Basket):
            problem = replace(problem, exercise_dates=2)
        return replace(self, problem=problem).with_settings(
            N_T=2,
            accuracy=None,
            max_work=0.01,
            train=TINY_FAST if self.settings.train.kind.regression else TINY_PAPER,
            check=Check(particles=60, steps=2, tolerance=5),
        )


def _settings(scheme: str, **others: Any) -> Settings:
    return Settings(scheme=Scheme(name=scheme), **others)


def _by_name(*jobs: GpuJob) -> dict[str, GpuJob]:
    return {job.name: job for job in jobs}


# This is the paper's loss and optimizer, with rates at which few iterations give a rough answer.
BRIEF_PAPER = PaperTraining(
    first_iterations=1000, iterations=150, first_rate=2e-2, rate=3e-3, final_rate=1e-4
)
# There is one job for each kind of solve. Galerkin's method refuses single precision.
KINDS = _by_name(
    GpuJob("dbdp", Systemic(N=1000), _settings("dbdp")),
    GpuJob("paper", Systemic(N=20, T=0.5, std0=0.5), _settings("dbdp", N_T=8, train=BRIEF_PAPER)),
    GpuJob("second_order", MeanVariance(N=100), _settings("second_order", N_T=20)),
    GpuJob("planner", Kuramoto(N=2000), _settings("semi_lagrangian", accuracy=1e-3)),
    GpuJob("game", Systemic(N=10), _settings("auto", goal="nash", accuracy=1e-3)),
    GpuJob(
        "stopping", Basket(N=5, T=3.0, dividend=0.1, x0=100.0, exercise_dates=9), _settings("auto")
    ),
    GpuJob("galerkin", Cournot(N=20, T=1.0), _settings("galerkin", goal="nash"), DOUBLE_ONLY),
)
# A GPU has the most to gain on these large jobs, which `mfsolve gpu` runs only if they are named.
LARGE = _by_name(
    GpuJob("paper_cell", Systemic(N=1000), _settings("dbdp", train="paper"), only_timed=True),
    GpuJob("many_particles", Systemic(N=10_000), _settings("dbdp"), DOUBLE_ONLY),
    GpuJob("many_coordinates", Systemic(N=100, d=10), _settings("semi_lagrangian"), DOUBLE_ONLY),
)
JOBS = KINDS | LARGE


def selected(names: Iterable[str]) -> list[GpuJob]:
    """Return the jobs with those names, once for each of their precisions."""
    jobs = [JOBS[one_of("job", name, list(JOBS))] for name in names]
    return [job.with_settings(dtype=dtype) for job in jobs for dtype in job.precisions]

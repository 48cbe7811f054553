"""`solve`: from a problem to a checked `Solution`."""

import time
from dataclasses import replace
from typing import Any

import torch

from meanfield_cli.analysis.assess import assess
from meanfield_cli.baselines.deep_bsde import solve_deep_bsde
from meanfield_cli.baselines.global_policy import solve_global_policy
from meanfield_cli.compatibility import (
    check_compatible,
    check_memory,
    check_second_derivatives,
    memory_available,
)
from meanfield_cli.context import Context
from meanfield_cli.devices import placement
from meanfield_cli.events import Checkpoints, Listener, NoCheckpoints, ignore
from meanfield_cli.passes import forward_induction, main_pass
from meanfield_cli.problems.base import Problem
from meanfield_cli.problems.validation import check_problem
from meanfield_cli.sampling.rng import Rng
from meanfield_cli.sampling.transition import Transition
from meanfield_cli.settings import Settings
from meanfield_cli.solution import Solution
from meanfield_cli.timeline import Timeline
from meanfield_cli.traits import Traits, measure
from meanfield_cli.values import require

BASELINES = {"global_policy": solve_global_policy, "deep_bsde": solve_deep_bsde}


def preflight(problem: Problem, settings: Settings) -> Rng:
    """Refuse what cannot work. Returns the run's random stream, on its device."""
    require(isinstance(problem, Problem), f"solve needs an instance of a problem, not {problem!r}")
    check_compatible(problem, settings)
    device, dtype = placement(settings)
    on_gpu = device.type == "cuda"
    check_memory(
        problem, settings, torch.cuda.mem_get_info(device)[1] if on_gpu else memory_available()
    )
    rng = Rng(settings.seed, device, dtype)
    check_problem(problem, rng.child("validation"))
    check_second_derivatives(problem, settings)
    return rng


def solve(
    problem: Problem,
    settings: Settings | None = None,
    *,
    listener: Listener = ignore,
    checkpoints: Checkpoints | None = None,
    **options: Any,
) -> Solution:
    """Solve `problem`. Keywords are fields of `Settings`: solve(problem, N_T=60, seed=1)."""
    started = time.perf_counter()
    settings = replace(settings or Settings(), **options)
    rng = preflight(problem, settings)
    transition = Transition.of(problem, rng.child("transition"))
    traits = measure(transition, rng.child("traits"))
    settings = _with_pooling(settings, traits)
    context = Context(settings, transition, traits, rng, listener, checkpoints or NoCheckpoints())
    if settings.scheme.name in BASELINES:
        solution = BASELINES[settings.scheme.name](context)
    else:
        steps = main_pass(context)
        if settings.scheme.induction:
            steps = forward_induction(context, steps)
        report = assess(context, steps)
        solution = Solution(problem, settings, Timeline(problem, context.times, steps), report)
    solution.report.seconds = time.perf_counter() - started
    return solution


def _with_pooling(settings: Settings, traits: Traits) -> Settings:
    if settings.net.pooling != "auto":
        return settings
    tuned = settings.train.name == "fast" and settings.dtype == "float64"
    soft = traits.extremal and tuned and settings.net.name == "deepset"
    return replace(settings, net=replace(settings.net, pooling="softmax" if soft else "mean"))

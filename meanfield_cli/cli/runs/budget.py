"""How long train=paper would take here: a few iterations, timed and scaled to its budget."""

import time
from dataclasses import replace

from meanfield_cli.approx.build import build_pair
from meanfield_cli.approx.frame import Frame
from meanfield_cli.approx.snapshot import Trained
from meanfield_cli.dynamics.samplers import FreshSampler
from meanfield_cli.engine.journal import Journal
from meanfield_cli.engine.survey import surveyed
from meanfield_cli.engine.trainer import Task
from meanfield_cli.methods.fitting.protocol import fit
from meanfield_cli.model.base import Problem
from meanfield_cli.preflight.choices import with_scheme
from meanfield_cli.problems.fit_functions import FitFunction
from meanfield_cli.settings import PaperTraining, Settings
from meanfield_cli.solver import preflight, solve


def estimated_seconds(
    problem: Problem | FitFunction, settings: Settings, iterations: int = 2
) -> float:
    train = settings.train
    if not isinstance(train, PaperTraining):
        return 0.0  # seconds, beside hours
    if isinstance(problem, FitFunction):
        batch = min(problem.batch, 10)
        brief = replace(problem, batch=batch, iterations=iterations, rounds=1, samples=1)
        each = min(fit(brief, settings).seconds for _ in range(2)) / (iterations * batch)
        # A sample costs about a third as much to measure as to train on.
        return each * problem.rounds * (problem.iterations * problem.batch + problem.samples / 3)
    if not settings.scheme.kind.backward:
        scheme = replace(settings.scheme, iterations=iterations)
        stamps: list[float] = []
        solve(
            problem,
            replace(settings, scheme=scheme),
            listener=lambda _: stamps.append(time.perf_counter()),
        )
        return (stamps[1] - stamps[0]) / iterations * settings.scheme.iterations
    total = train.first_iterations + (settings.N_T - 1) * train.iterations
    return total * seconds_per_iteration(problem, settings, iterations)


def seconds_per_iteration(problem: Problem, settings: Settings, iterations: int) -> float:
    """Timed in the middle of the horizon, after one iteration to warm up."""
    settings = with_scheme(problem, settings)
    assert isinstance(settings.train, PaperTraining)
    problem, rng = preflight(problem, settings)
    grid, k = surveyed(problem, settings, rng), settings.N_T // 2
    sampler = FreshSampler(grid.dynamics, grid.times, settings.explore, settings.train.batch)
    x = sampler.clouds(k, rng)
    frame, truncation = Frame.around(x, grid.traits.logarithmic), settings.scheme.truncation
    now, ahead = (
        Trained.on(*build_pair(settings, frame, problem.N, rng), x, truncation) for _ in range(2)
    )
    for count in (1, iterations):
        started = time.perf_counter()
        brief = replace(settings, train=replace(settings.train, iterations=count))
        trainer = settings.train.kind.load()(Task(grid, brief, sampler, rng, Journal()))
        trainer.step(grid.interval(k, ahead), now, k, x, rng, cold=False)
    return (time.perf_counter() - started) / iterations

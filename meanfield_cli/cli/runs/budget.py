"""This module estimates how long a run with train=paper would take on this machine."""

from dataclasses import replace

from meanfield_cli.model.base import Problem
from meanfield_cli.problems.fit_functions import FitFunction
from meanfield_cli.settings import PaperTraining, Settings
from meanfield_cli.solvers.dbdp.fitting.protocol import fit
from meanfield_cli.solvers.registry import check_compatible, solver_of, with_scheme


def estimated_seconds(
    problem: Problem | FitFunction, settings: Settings, iterations: int = 2
) -> float:
    """Time a few `iterations` of training, and scale that time to the run's full number.

    Return 0 for any other training than train=paper, since it takes seconds rather than hours.
    """
    train = settings.train
    if not isinstance(train, PaperTraining):
        return 0.0
    if isinstance(problem, FitFunction):
        batch = min(problem.batch, 10)
        brief = replace(problem, batch=batch, iterations=iterations, rounds=1, samples=1)
        each = min(fit(brief, settings).seconds for _ in range(2)) / (iterations * batch)
        # A sample costs about a third as much to measure as to train on.
        return each * problem.rounds * (problem.iterations * problem.batch + problem.samples / 3)
    settings = with_scheme(problem, settings)
    check_compatible(problem, settings)
    return solver_of(settings).estimated_seconds(problem, settings, iterations)

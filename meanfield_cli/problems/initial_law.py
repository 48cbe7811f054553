"""This module computes the moments of an initial law, from which some references follow."""

from typing import NamedTuple

from meanfield_cli.model.base import Problem


class Moments(NamedTuple):
    """These are the mean and the variance of one particle, each summed over its coordinates."""

    mean: float
    variance: float


def initial_moments(problem: Problem) -> Moments | None:
    """Return the moments of the initial law, or None if it is known only through a sampler."""
    import numpy as np

    if callable(problem.initial) or type(problem).sample_initial is not Problem.sample_initial:
        return None
    if problem.initial is None:
        if problem.has_initial_density:
            return None
        mean = np.broadcast_to(problem.x0, problem.d).sum()
        return Moments(float(mean), problem.d * problem.std0**2)
    samples = np.asarray(problem.initial, dtype=float).reshape(-1, problem.d)
    return Moments(float(samples.mean(0).sum()), float(samples.var(0).sum()))

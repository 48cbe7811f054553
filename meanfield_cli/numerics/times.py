"""This module builds time grids, as increasing lists of times."""

from collections.abc import Sequence
from itertools import pairwise

from meanfield_cli.model.base import Problem


def divided(ends: Sequence[float], pieces: Sequence[int]) -> list[float]:
    """Return the grid that cuts the k-th interval between `ends` into `pieces[k]` equal steps."""
    gaps = zip(pairwise(ends), pieces, strict=True)
    return [*(a + (b - a) * n / count for (a, b), count in gaps for n in range(count)), ends[-1]]


def stretched(times: Sequence[float], problem: Problem) -> list[float]:
    """Return the times mapped affinely so that they run from the problem's t0 to its T."""
    factor = problem.horizon / (times[-1] - times[0])
    return [*(problem.t0 + factor * (t - times[0]) for t in times[:-1]), problem.T]


def spaced(problem: Problem, steps: int, grading: float | None) -> list[float]:
    """Return the steps + 1 times t_k = T - (T - t0) (1 - k / steps)^grading.

    A `grading` above 1 makes the steps shorter towards T, where the value changes fastest. The
    steps are equal if it is None, and always for an optimal stopping problem.
    """
    power = 1.0 if problem.has_stopping else grading or 1.0
    later = [problem.T - problem.horizon * (1 - k / steps) ** power for k in range(1, steps + 1)]
    return [problem.t0, *later]

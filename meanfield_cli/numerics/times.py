"""Lists of times between a problem's start and its horizon."""

from collections.abc import Sequence
from itertools import pairwise

from meanfield_cli.model.base import Problem


def divided(ends: Sequence[float], pieces: Sequence[int]) -> list[float]:
    """Each gap between `ends`, in that many even pieces."""
    gaps = zip(pairwise(ends), pieces, strict=True)
    return [*(a + (b - a) * n / count for (a, b), count in gaps for n in range(count)), ends[-1]]


def stretched(times: Sequence[float], problem: Problem) -> list[float]:
    """From the problem's t0 to its T, in the same proportions."""
    factor = problem.horizon / (times[-1] - times[0])
    return [*(problem.t0 + factor * (t - times[0]) for t in times[:-1]), problem.T]


def spaced(problem: Problem, steps: int, grading: float | None) -> list[float]:
    """Times from t0 to T: even, or with `grading` above 1 finer towards T, where v changes fastest.

    Where one may stop they are always even.
    """
    power = 1.0 if problem.has_stopping else grading or 1.0
    later = [problem.T - problem.horizon * (1 - k / steps) ** power for k in range(1, steps + 1)]
    return [problem.t0, *later]

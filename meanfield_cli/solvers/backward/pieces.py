"""How the steps of a time grid are shared among the pieces between a model's breaks."""

import heapq
import math
from itertools import pairwise

import numpy as np

from meanfield_cli.model.base import Problem
from meanfield_cli.model.breaks import Breaks

# Beside a knot that is no jump the model varies quickly, so a piece there has at least these steps.
VARYING_STEPS = 2


def least_counts(problem: Problem, breaks: Breaks) -> list[int]:
    """Return the fewest steps of each piece. None is longer than twice the mean piece."""
    if not breaks.knots:
        return [1]
    ends, smooth = [problem.t0, *breaks.knots, problem.T], {*breaks.knots} - {*breaks.jumps}
    longest = 2 * problem.horizon / (len(ends) - 1)
    return [
        max(math.ceil((b - a) / longest), VARYING_STEPS if smooth & {a, b} else 1)
        for a, b in pairwise(ends)
    ]


def times_through(
    problem: Problem, breaks: Breaks, steps: int, grading: float | None
) -> list[float]:
    """Return times from t0 to T that hold the knots, for at least the sum of the `least_counts`.

    Within a piece they are even in u = ((T - t) / horizon)^(1 / grading). The steps are shared out
    on the coarsest grid that halving can reach, so twice the steps halve every step, as
    Richardson's extrapolation requires.
    """
    counts, power, factor = least_counts(problem, breaks), grading or 1.0, 1
    while steps % (2 * factor) == 0 and steps // (2 * factor) >= sum(counts):
        factor *= 2
    ends = [problem.t0, *breaks.knots, problem.T]
    u = [((problem.T - t) / problem.horizon) ** (1 / power) for t in ends]
    longest = [((u[n + 1] - u[n]) / count, n) for n, count in enumerate(counts)]
    heapq.heapify(longest)
    for _ in range(steps // factor - sum(counts)):
        counts[n := longest[0][1]] += 1
        heapq.heapreplace(longest, ((u[n + 1] - u[n]) / counts[n], n))
    times = []
    for n, count in enumerate(counts):
        inner = np.linspace(u[n], u[n + 1], factor * count + 1)[1:-1]
        times += [ends[n], *(problem.T - problem.horizon * inner**power).tolist()]
    return [*times, problem.T]

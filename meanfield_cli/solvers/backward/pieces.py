"""This module builds a time grid that contains the times at which a model changes abruptly.

Those times are the knots of the model's `Breaks`. They cut the horizon into pieces, among which the
steps of the grid are shared out.
"""

import heapq
import math
from itertools import pairwise

import numpy as np

from meanfield_cli.model.base import Problem
from meanfield_cli.model.breaks import Breaks

# The model varies quickly beside a knot that is not a jump, so a piece there has at least this many
# steps.
VARYING_STEPS = 2


def least_counts(problem: Problem, breaks: Breaks) -> list[int]:
    """Return the fewest steps that each piece needs.

    With these counts, no step is longer than twice the mean length of a piece.
    """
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
    """Return a grid from t0 to T that has that many `steps` and contains every knot.

    `steps` must be at least the sum of the `least_counts`. Within a piece, the times are equally
    spaced in u = ((T - t) / horizon)^(1 / grading). The steps are shared out on the coarsest grid
    that repeated halving can reach, each going to the piece whose steps are longest. Doubling
    `steps` therefore halves every step, as Richardson extrapolation requires.
    """
    counts, power, factor = least_counts(problem, breaks), grading or 1.0, 1
    while steps % (2 * factor) == 0 and steps // (2 * factor) >= sum(counts):
        factor *= 2
    ends = [problem.t0, *breaks.knots, problem.T]
    u = [((problem.T - t) / problem.horizon) ** (1 / power) for t in ends]
    # u decreases, so these lengths are negative and the heap's first entry is the longest step.
    longest = [((u[n + 1] - u[n]) / count, n) for n, count in enumerate(counts)]
    heapq.heapify(longest)
    for _ in range(steps // factor - sum(counts)):
        n = longest[0][1]
        counts[n] += 1
        heapq.heapreplace(longest, ((u[n + 1] - u[n]) / counts[n], n))
    times = []
    for n, count in enumerate(counts):
        inner = np.linspace(u[n], u[n + 1], factor * count + 1)[1:-1]
        times += [ends[n], *(problem.T - problem.horizon * inner**power).tolist()]
    return [*times, problem.T]

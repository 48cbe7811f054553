"""This module finds the knots of a stopping problem: the times that every time grid must contain.

An optimal rule may stop just before a payoff falls or a dividend is paid. A grid that omits that
time has an error that extrapolation in the time step cannot remove.
"""

import math
from itertools import pairwise

from torch import Tensor

from meanfield_cli.model.base import Problem
from meanfield_cli.model.breaks import Breaks
from meanfield_cli.numerics.times import divided


def knots_of(problem: Problem, breaks: Breaks, x: Tensor) -> tuple[float, ...]:
    """Return the exercise dates and the times of the model's `breaks`, from t0 to T.

    More times are inserted so that no gap is longer than the mean gap between those. The clouds x
    are used to decide on which side of a jump the payoff is higher. A problem without stopping has
    no knots.
    """
    if not problem.has_stopping:
        return ()
    found, rounding = list(problem.dates), 1e-6 * problem.horizon
    for after in breaks.knots:
        if all(abs(after - t) > rounding for t in found):
            before = breaks.before(after)
            found.append(before if _stops_before(problem, before, after, x) else after)
    ends = [
        problem.t0,
        *sorted(t for t in found if problem.t0 + rounding < t < problem.T - rounding),
        problem.T,
    ]
    pieces = [
        math.ceil((b - a) / problem.horizon * (len(ends) - 1) - 1e-6) for a, b in pairwise(ends)
    ]
    return tuple(divided(ends, pieces))


def _stops_before(problem: Problem, before: float, after: float, x: Tensor) -> bool:
    """Return whether the knot belongs just before a jump in time, and not just after it.

    The side with the higher mean payoff is chosen. If the payoff does not jump, the earlier side is
    chosen when the problem has its own `step`, which may hold an event such as a dividend.
    """
    if not problem.stops_any_time:
        return False
    early, late = (float(problem.stopping_payoff(t, x).mean()) for t in (before, after))
    return problem.has_own_step if math.isclose(early, late, rel_tol=1e-6) else early > late

"""The times that every grid of a stopping problem must hold.

An optimal rule may stop just before a payoff falls or a dividend is paid. A grid that misses that
time is wrong by an amount that no extrapolation can follow.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise

import torch
from torch import Tensor
from torch.nn import functional

from meanfield_cli.model.base import Problem
from meanfield_cli.model.breaks import Breaks

SCANNED, HALVINGS = 256, 24
# A jump is at least this share of the largest size of what jumps.
LEAST_JUMP = 1e-4


def knots_of(problem: Problem, breaks: Breaks, x: Tensor) -> tuple[float, ...]:
    """Return the exercise dates and the model's `breaks`, from t0 to T.

    Times are added so that no gap is longer than the mean gap between those. The clouds x show on
    which side of a jump the payoff is higher.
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
    """Return whether the holder needs the last moment before a jump, and not the first after it."""
    if not problem.stops_any_time:
        return False
    early, late = (float(problem.stopping_payoff(t, x).mean()) for t in (before, after))
    return problem.has_own_step if math.isclose(early, late, rel_tol=1e-6) else early > late


def divided(ends: Sequence[float], pieces: Sequence[int]) -> list[float]:
    """Each gap between `ends`, in that many even pieces."""
    gaps = zip(pairwise(ends), pieces, strict=True)
    return [*(a + (b - a) * n / count for (a, b), count in gaps for n in range(count)), ends[-1]]


def jumps_in_time(
    problem: Problem, function: Callable[[float], Tensor], scanned: int = SCANNED
) -> Iterator[tuple[float, float]]:
    """The times just before and after each jump, by bisection of the gaps that change most."""
    times = problem.probing_times(scanned + 1)
    times[0] += 1e-9 * problem.horizon
    values = torch.stack([function(t).flatten() for t in times]).nan_to_num(0, 0, 0)
    changes, least = values.diff(dim=0), LEAST_JUMP * values.abs().max()
    # A smooth change is close to the one before it or to the one after it.
    bends = functional.pad(changes.diff(dim=0).abs().amax(1), (1, 1), value=torch.inf)
    for k in (bends[:-1].minimum(bends[1:]) > least).nonzero()[:, 0].tolist():
        (low, high), (left, right) = times[k : k + 2], values[k : k + 2]
        for _ in range(HALVINGS):
            middle = function((low + high) / 2).flatten()
            if (middle - left).norm() > (right - middle).norm():
                high, right = (low + high) / 2, middle
            else:
                low, left = (low + high) / 2, middle
        if (right - left).abs().max() > least:
            # A little apart, so that rounding in t + dt cannot carry either across.
            yield low - (high - low), high + (high - low)

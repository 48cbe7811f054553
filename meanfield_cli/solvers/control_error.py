"""This module estimates the error of a solved control, by comparing it with other solves.

The value is only of second order in the control's error, so an accurate value does not show that
the control is accurate. Each solver has other solves at hand that differ in one source of error,
such as the time step. With a_j and b_j the two controls of the j-th comparison, the estimate is

    control_error = sqrt(sum_j w_j^2 E|a_j - b_j|^2 / E|a|^2),

where E is the mean over the solved law and over time, with the problem's discount. The weight w_j
is the share of the difference that is taken to be left in the solved control a.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from meanfield_cli.model.checks.probes import Trajectory
from meanfield_cli.model.coefficients import Coefficients
from meanfield_cli.numerics.scales import NEAR_ZERO
from meanfield_cli.numerics.simulation.feedback import Feedback

# The controls are compared at about this many times, on about this many particles at each, in
# at least this many clouds.
TIMES, PARTICLES, FEWEST_CLOUDS = 8, 2000, 4
# Whether the control is near zero is costly to find out, and is not asked below this error.
SMALL_ERROR = 0.05


class Comparison(NamedTuple):
    """The solved control's error from one cause is about `weight` (`first` - `second`)."""

    weight: float
    first: Feedback
    second: Feedback


def control_error(solved: Feedback, comparisons: Sequence[Comparison], path: Trajectory) -> float:
    """Return the relative error of the `solved` control, on clouds that follow it along `path`.

    Absorbed particles do not count. A control is near zero if it moves the particles by less than
    the share `NEAR_ZERO` of their spread, and the error is then relative to a control of that size.
    So a control that changes nothing has no error. The result is infinite if it is not a number.
    """
    span = max(path[-1][0] - solved.problem.t0, 0.0) or 1.0
    clouds = max(PARTICLES // solved.problem.N, FEWEST_CLOUDS)
    path = [(t, x[:clouds]) for t, x in path[:: 1 + len(path) // (TIMES + 1)]]
    feedbacks = {id(each): each for _, *pair in comparisons for each in pair} | {id(solved): solved}
    controls = {key: controls_along(each, path) for key, each in feedbacks.items()}
    gaps = [w * (controls[id(a)] - controls[id(b)]).norm() for w, a, b in comparisons]
    error, size = float(torch.stack(gaps).norm()), float(controls[id(solved)].norm())
    if not math.isfinite(error):
        return math.inf
    if error <= SMALL_ERROR * size:
        return error and error / size
    moved = math.hypot(*(w * _displacement(a, b, path, span) for w, a, b in comparisons))
    return min(error / size if size else math.inf, moved / NEAR_ZERO)


def controls_along(feedback: Feedback, path: Trajectory) -> Tensor:
    """Return the controls on the path as one vector, whose square is their discounted sum.

    The entries of absorbed particles are zero.
    """
    problem, parts = feedback.problem, []
    with problem.situated(feedback.population):
        for t, x in path:
            a = feedback.control(t, x).detach().where(problem.alive(x)[..., None], 0)
            parts.append(math.exp(-problem.discount * (t - path[0][0]) / 2) * a.flatten())
    return torch.cat(parts)


def _displacement(first: Feedback, second: Feedback, path: Trajectory, span: float) -> float:
    """Return how differently two controls move a particle over the time `span`.

    The result is a root mean square, in standard deviations of the law. It adds the differences of
    the drifts, of the volatilities, and of the probabilities of changing regime.
    """
    spread = torch.cat([x.flatten(0, 1) for _, x in path]).std(0, correction=0)

    def moves(now: Coefficients) -> Tensor:
        lengths = span * now.drift, (span * now.variances()).sqrt()
        parts = [*(length / spread for length in lengths), *(span * r for r in now.jumps.values())]
        return torch.cat(parts, 2)

    squares = [
        (moves(first.at(t, x)) - moves(second.at(t, x))).nan_to_num(0.0).square().sum(2).mean()
        for t, x in path
    ]
    return float(torch.stack(squares).mean().sqrt())

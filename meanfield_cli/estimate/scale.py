"""The size that errors are relative to, where the value itself is near zero."""

import math

from torch import Tensor

from meanfield_cli.approx.snapshot import Terminal
from meanfield_cli.approx.timeline import Timeline
from meanfield_cli.dynamics.steering import linearise
from meanfield_cli.model.checks.probes import Trajectory
from meanfield_cli.model.control import ControlProblem
from meanfield_cli.schemes.time_grid import TimeGrid
from meanfield_cli.settings import Settings

# The share of a rare payoff, or of the cost of the nominal control, that counts as near zero.
NEAR_ZERO = 0.01


def zero_scale(grid: TimeGrid, settings: Settings, model: Timeline, path: Trajectory) -> float:
    """A value is near zero because gains and losses cancel, because a payoff is rare, or because
    the control removes all cost. So this is the largest of: the smaller of the mean gains and the
    mean losses along the solved `path`; and 1% of a rare payoff, or of the cost of the nominal
    control.
    """
    if settings.absolute_accuracy is not None:
        return settings.absolute_accuracy / settings.tolerance
    problem, (_, last) = grid.problem, path[-1]
    discount, costs, idle = last.new_ones(len(last), 1), [], last.new_zeros(())
    rate: Tensor | float
    for before, (t, x) in zip([problem.t0, *(t for t, _ in path)], path, strict=False):
        if isinstance(problem, ControlProblem):
            cost, rate = problem.running_cost(t, x, model.action(t, x).control), -problem.discount
            unused = problem.running_cost(t, x, problem.nominal_control(t, x))
        else:
            linear = linearise(problem, model.at(t), t, x, grid.traits.steerable)
            cost, rate, unused = linear.source[:, None], linear.rate[:, None], 0 * discount
        discount = discount * ((t - before) * rate + 0 * discount).clamp_max(0).exp()
        costs.append((t - before) * discount * cost)
        idle = idle + ((t - before) * discount * unused).abs().mean()
    final = (
        problem.terminal_cost if isinstance(problem, ControlProblem) else Terminal(problem).value
    )
    costs.append(discount * final(last).view(len(last), -1))
    gains, losses = (sum((sign * cost).relu().mean() for cost in costs) for sign in (-1, 1))
    scale = max(
        min(float(gains), float(losses)),
        NEAR_ZERO * float(grid.traits.rare_payoff * discount.mean() + idle),
    )
    return scale if math.isfinite(scale) else 0.0

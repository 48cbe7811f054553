"""This module measures the scale against which the error of a value near zero is judged.

Errors are relative to the larger of |value| and this scale, so that a value of zero does not make
every run suspect.
"""

import math

from torch import Tensor

from meanfield_cli.model.checks.probes import Trajectory
from meanfield_cli.model.control import ControlProblem
from meanfield_cli.numerics.scales import NEAR_ZERO
from meanfield_cli.settings import Settings
from meanfield_cli.solvers.backward.networks.snapshot import Terminal
from meanfield_cli.solvers.backward.networks.timeline import Timeline
from meanfield_cli.solvers.backward.steering import linearise
from meanfield_cli.solvers.backward.time_grid import TimeGrid

# A control has removed all the cost if what remains is less than this share of its effort.
REMAINING_SHARE = 1e-5


def zero_scale(grid: TimeGrid, settings: Settings, model: Timeline, path: Trajectory) -> float:
    """Return the scale of the problem's costs along the solved `path`, or 0 if it is not finite.

    A value can be near zero for three reasons, and the result is the largest scale that applies:

    - Gains and losses cancel. The scale is the smaller of their discounted means.
    - A PDE's payoff is rare. The scale is 1% of its discounted size.
    - The control removes all the cost. The scale is 1% of the control's effort, which is the total
      absolute difference between the running costs of the solved and the nominal control.

    Constants that merely cancel say nothing about a control problem. Its gains and losses therefore
    count only up to the effort plus the costs' mean absolute deviation among the particles. If the
    user set `absolute_accuracy`, the result is instead the scale at which the tolerance equals
    that.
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
        idle = idle + ((t - before) * discount * (unused - cost)).abs().mean()
    final = (
        problem.terminal_cost if isinstance(problem, ControlProblem) else Terminal(problem).value
    )
    costs.append(discount * final(last).view(len(last), -1))
    gains, losses = (float(sum((sign * c).relu().mean() for c in costs)) for sign in (-1, 1))
    if isinstance(problem, ControlProblem):
        effort = float(idle.nan_to_num(0, 0, 0))
        variation = effort + float(sum((cost - cost.mean()).abs().mean() for cost in costs))
        removed = NEAR_ZERO * effort * (gains + losses < REMAINING_SHARE * effort)
        scale = max(min(gains, losses, variation), removed)
    else:
        rare = NEAR_ZERO * float(grid.traits.rare_payoff * discount.mean())
        scale = max(min(gains, losses), rare)
    return scale if math.isfinite(scale) else 0.0

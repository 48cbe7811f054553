"""This module computes the sizes against which errors in costs and observables are judged.

A constant added to the cost changes no control, so it should not loosen a relative tolerance.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from meanfield_cli.core.rng import Rng
from meanfield_cli.model.checks.probes import forward_path
from meanfield_cli.model.coefficients import terminal_costs
from meanfield_cli.model.control import ControlProblem
from meanfield_cli.model.events import statistics

# A quantity counts as near zero below this share of a reference size, such as a rare payoff or the
# cost of the nominal control.
NEAR_ZERO = 0.01


class CostLevels(NamedTuple):
    """This holds two reference levels of the total discounted cost, under the nominal control.

    `idle` is the mean cost of a particle. `least` is what a particle would pay if at every time it
    had the lowest cost of any sampled particle. A constant in the cost raises both by the same
    amount.
    """

    least: float
    idle: float

    @classmethod
    def of(cls, problem: ControlProblem, rng: Rng) -> "CostLevels":
        """Measure the levels on the forward process. Both are zero if its costs are not finite."""
        path, costs = forward_path(problem, rng.child("cost levels")), []
        if not path:
            return cls(0.0, 0.0)
        ends = problem.probing_times(len(path) + 1)
        for (t, x), start, end in zip(path, ends, ends[1:], strict=False):
            weight = discounted_length(problem, start, end)
            costs.append(weight * problem.running_cost(t, x, problem.nominal_control(t, x)))
        final = terminal_costs(problem, path[-1][1])
        costs.append(math.exp(-problem.discount * problem.horizon) * final)
        least, idle = (float(sum(map(each, costs))) for each in (torch.min, torch.mean))
        return cls(least, idle) if math.isfinite(least + idle) else cls(0.0, 0.0)

    def stake(self, cost: float) -> float:
        """Return the size of a cost without its constant part, which is |cost - least|.

        The result is at least the share `NEAR_ZERO` of idle - least.
        """
        return max(abs(cost - self.least), NEAR_ZERO * (self.idle - self.least))


def discounted_length(problem: ControlProblem, start: float, end: float) -> float:
    """Return the integral of exp(-discount (t - t0)) from `start` to `end`."""
    if not (rate := problem.discount):
        return end - start
    return -math.exp(-rate * (start - problem.t0)) * math.expm1(-rate * (end - start)) / rate


def value_length(problem: ControlProblem) -> float:
    """Return what a running cost of one adds to the value."""
    if math.isinf(problem.T) and not problem.discount:
        return 1.0  # The value is then a cost for each unit of time.
    return discounted_length(problem, problem.t0, problem.T)


def observable_scales(
    problem: ControlProblem, instants: Iterable[tuple[float, Tensor, Tensor]]
) -> dict[str, float]:
    """Return the size against which each observable is judged where it is near zero.

    `instants` are times, with clouds and their controls. The size is the smaller of the mean
    positive and the mean negative part, or 1% of the largest value if that is more. A mean over the
    cloud hardly varies between clouds, so the lower and the upper half of the particles along each
    coordinate are also tried as clouds of their own.
    """
    samples: dict[str, list[Tensor]] = {}
    for t, x, a in instants:
        N = x.shape[1]
        places, clouds = torch.arange(N, device=x.device), [(x, a)]
        for order in x.argsort(1).unbind(2):
            for half in (places // 2, (places + N) // 2):
                chosen = order[:, half, None]
                clouds.append((x.take_along_dim(chosen, 1), a.take_along_dim(chosen, 1)))
        for cloud in clouds:
            for name, values in statistics(problem, t, *cloud).items():
                samples.setdefault(name, []).append(values.to(x).flatten().nan_to_num(0, 0, 0))
    scales = {}
    for name, parts in samples.items():
        values = torch.cat(parts)
        cancelling = min(float((sign * values).relu().mean()) for sign in (-1, 1))
        scales[name] = max(cancelling, NEAR_ZERO * float(values.abs().max()))
    return scales

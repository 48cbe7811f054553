"""This module iterates best responses at given prices, until they reproduce the population.

For a game, such a fixed point is an equilibrium. For a planner, whose particles also pay their
externality, it satisfies the first-order condition of the optimum.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from meanfield_cli.core.arrays import Array
from meanfield_cli.core.deadline import expired
from meanfield_cli.errors import SolveError
from meanfield_cli.numerics.anderson import anderson_coefficients
from meanfield_cli.solvers.grid.best_response import DiscreteProblem, MeshFlow, to_probabilities
from meanfield_cli.solvers.grid.hamiltonian import Population

# The fixed-point iteration takes at most this many steps.
MOST_RESPONSES = 150
# Anderson's method combines at most MEMORY iterates. The damping is the weight of the induced
# populations against the assumed ones. It starts at DAMPING, and the iteration gives up below
# LEAST_DAMPING.
MEMORY, DAMPING, LEAST_DAMPING = 8, 0.5, 1e-4
# The absolute weights of the earlier iterates may sum to this much, at first and after a rejected
# step. The bound grows while steps succeed.
LEAST_TRUST = 2.0
# A game has no cost that must fall, so a step is rejected if the residual grows by this factor.
ALLOWED_GROWTH = 1.5
# Above this relative residual, a game takes plain damped steps, with no acceleration.
LARGE_RESIDUAL = 0.1
# The iteration has stalled if OVERSHOOTS of its last WINDOW steps overshot, and those steps have
# not cut the residual to the share STALLED. A stationary problem, for which Newton's method is
# cheap, needs only the overshoots.
OVERSHOOTS, WINDOW, STALLED = 2, 8, 0.3
# Where particles must be indifferent, as under free entry, all of them take an impulse or none. So
# with impulses, it has stalled too if the residual is still large after this many steps.
STIFF_STEPS = 3


def find_fixed_point(
    discrete: DiscreteProblem,
    first: MeshFlow,
    tolerance: float,
    watch: Callable[[MeshFlow], object],
    may_stall: bool = False,
) -> MeshFlow:
    """Iterate best responses from the flow `first`, with Anderson acceleration (Anderson, 1965).

    Each step responds to a mixture of the recent assumed and induced populations. If the solution
    minimises a cost, a step is accepted only if that cost falls, up to a small margin, which keeps
    the method away from saddle points. Otherwise the residual must not grow much. A rejected step
    lowers the damping.

    The iteration ends when the relative residual is within `tolerance`, or when `watch`, which sees
    the flow before each step, returns true. It also ends if the steps, the damping or the time run
    out, and with `may_stall` if it stalls. So the caller must check the residual of the returned
    flow.
    """
    limits, damping, trust = discrete.functions.control_limits, DAMPING, LEAST_TRUST
    flow = first._replace(
        assumed=first.assumed._replace(adjoints=first.induced.adjoints | first.assumed.adjoints)
    )
    is_stiff = discrete.smoothing.penalty is not None
    others: list[MeshFlow] = []
    steps: list[tuple[float, bool]] = []
    for _ in range(MOST_RESPONSES):
        if (
            watch(flow)
            or flow.residual_norm <= tolerance * flow.scale
            or damping < LEAST_DAMPING
            or expired()
            or (may_stall and _has_stalled(steps, discrete.is_stationary))
            or (may_stall and is_stiff and len(steps) >= STIFF_STEPS and is_far(flow))
        ):
            break
        history = [*others, flow]
        shares = _anderson_weights(_weighted_residuals(discrete, history), trust)
        populations = [each.assumed for each in history] + [each.induced for each in history]
        population = _mixed(populations, np.r_[(1 - damping) * shares, damping * shares], limits)
        try:
            trial = discrete.best_response(population, flow.prices, flow, tolerance)
        except SolveError:
            others, damping, steps = [], damping / 3, [*steps, (math.inf, True)]
            continue
        old, new = _weighted_residuals(discrete, [flow, trial])
        # These are the length of the new residual and its component along the old one, both in
        # units of the old length. A negative component means that the step overshot.
        ratio, along = np.sqrt(new @ new / (old @ old)), new @ old / (old @ old)
        steps.append((trial.residual_norm, along < 0))
        if (
            not discrete.minimises_cost
            and min(flow.residual_norm / flow.scale, trial.residual_norm / trial.scale)
            > LARGE_RESIDUAL
        ):
            # This far from the fixed point, the residual shows only whether the step overshot.
            cosine = along / ratio
            flow, others = trial, []
            damping = min(damping * (0.4 if cosine < 0 else 1.2 if cosine > 0.7 else 0.8), DAMPING)
            continue
        if discrete.minimises_cost:
            margin = (ratio < 1) * max(0.1 * tolerance * flow.scale, 0.01 * flow.residual_norm)
            is_accepted = trial.cost < flow.cost + margin
        else:
            is_accepted = ratio < ALLOWED_GROWTH or (along > 1 and not others)
        if is_accepted:
            # If the residual grew along the step, a secant would point backward, so the history is
            # dropped.
            others = [*others[2 - MEMORY :], flow._replace(chain=None)] if along < 1 else []
            flow, trust = trial, trust * (2 if along > 0 else 1)
            damping = min(damping * (1.3 if along > -0.5 else 0.5), 1.0)
        else:
            overshot = along < 0
            damping, trust = damping / (3 if overshot or not others else 1.2), LEAST_TRUST
            others = [trial._replace(chain=None)] if overshot else []
    return flow


def is_far(flow: MeshFlow) -> bool:
    return flow.residual_norm > LARGE_RESIDUAL * flow.scale


def _has_stalled(steps: list[tuple[float, bool]], is_stationary: bool) -> bool:
    """Return whether the `steps` have stalled, from each one's residual and whether it overshot.

    A residual that grows with no overshoot is no stall. The iteration is then leaving an unstable
    equilibrium, to which Newton's method would return.
    """
    residuals = [residual for residual, _ in steps]
    is_slow = min(residuals[-WINDOW:], default=0) > STALLED * min(
        residuals[:-WINDOW], default=math.inf
    )
    return sum(overshot for _, overshot in steps[-WINDOW:]) >= OVERSHOOTS and (
        is_slow or is_stationary
    )


def _mixed(populations: list[Population], shares: Array, limits: tuple[Array, Array]) -> Population:
    """Return the linear combination of the populations, with `shares` that sum to 1.

    A share may be negative, so the masses are clipped at zero and the control at its `limits`.
    """

    def summed(part: Callable[[Population], Any]) -> Array:
        return sum(
            (s * part(population) for s, population in zip(shares, populations, strict=True)),
            np.zeros(1),
        )

    return Population(
        to_probabilities(summed(lambda population: population.mass)),
        to_probabilities(summed(lambda population: population.final)),
        summed(lambda population: population.control).clip(*limits),
        {
            name: summed(lambda population: population.adjoints[name])  # noqa: B023
            for name in populations[0].adjoints
        },
        summed(lambda population: population.cost_field),
    )


def _weighted_residuals(discrete: DiscreteProblem, flows: list[MeshFlow]) -> Array:
    """Return the flows' residuals as the rows of a matrix, scaled for a Euclidean norm.

    The squared norm weights each node and time by the total mass that the flows have there.
    """
    root = np.sqrt(sum(discrete.residual_weights(flow.induced) for flow in flows))
    return np.array([(root * flow.residual).ravel() for flow in flows])


def _anderson_weights(residuals: Array, trust: float) -> Array:
    """Return the weights, summing to 1, of the shortest combination of the `residuals`.

    The weights of all but the last residual are scaled down if their absolute sum exceeds `trust`.
    """
    earlier, latest = torch.from_numpy(residuals[:-1]), torch.from_numpy(residuals[-1])
    shares = anderson_coefficients(latest - earlier, latest, ridge=1e-8).numpy()
    shares *= trust / max(abs(shares).sum(), trust)
    return np.r_[shares, 1 - shares.sum()]

"""The better of a particle's local minima, where the value ahead has a ridge.

Near a ridge, as between two wells, a step has one minimum on each side. Always taking the nearer
would pin the ridge where it is, however much deeper one well becomes as time runs back.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor
from torch.nn import functional

from meanfield_cli.core.calculus import dots
from meanfield_cli.core.rng import Rng
from meanfield_cli.model.control import ControlProblem
from meanfield_cli.model.response import control_form
from meanfield_cli.solvers.backward.interval import Interval
from meanfield_cli.solvers.backward.networks.snapshot import weighted_sum
from meanfield_cli.solvers.lagrangian.scheme.characteristics import Characteristics, Responder
from meanfield_cli.solvers.lagrangian.scheme.implicit import ROUGH, Secant

# Searches start this many times as far from rest as the boldest decision in the batch.
BOLDNESS = 1.2
# A ridge is near if nearby particles end this many times further apart than they began.
SPLITTING = 2.0


class Decision(NamedTuple):
    """At the clouds x, a control leads to `ends`, and answers to `offset` + the gradient there."""

    motion: Characteristics
    respond: Responder
    x: Tensor
    ends: Callable[[Tensor], Tensor]
    offset: Tensor
    rest: Tensor


def across_ridges(interval: Interval, decision: Decision, a: Tensor, rng: Rng) -> Tensor:
    """From the local minimum `a` to the lowest of three, with the law ahead as `a` leaves it."""
    motion, respond, x, ends, offset, rest = decision
    problem, N = interval.problem, x.shape[1]
    if not isinstance(problem, ControlProblem) or control_form(problem, x).coupled:
        return a
    reached = ends(a)
    parts = [(weight, U.variation(reached)) for weight, U in interval.ahead.networks]
    variations = [(weight, part) for weight, part in parts if part]
    if not parts or len(variations) < len(parts):
        return a

    def own(end: Tensor) -> Tensor:
        return weighted_sum([(weight, part.values(end)) for weight, part in variations])

    def answer_at(end: Tensor) -> Tensor:
        z = weighted_sum([(weight, part.slopes(end)) for weight, part in variations])
        # A control answers to the gradient alone.
        return respond(z.new_zeros(()), offset.add(z, alpha=1 / N))

    def answer(a: Tensor) -> Tensor:
        return answer_at(ends(a))

    def cost(a: Tensor) -> Tensor:
        effort = problem.hamiltonian(interval.t + interval.dt / 2, x, a, N * offset, None)
        return (interval.dt * effort + own(ends(a)))[..., None]

    boldest = (a - rest).norm(dim=2).max()
    direction = functional.normalize(a - rest + 0.3 * boldest * rng.normal(*a.shape), dim=2)
    leap = BOLDNESS * boldest * direction
    nudge = (ends(rest + leap) - ends(rest)) * (-math.log(50) * rng.uniform(*x.shape[:2], 1)).exp()
    parting = ends(answer_at(x + nudge)) - ends(answer_at(x))
    if not (dots(parting, nudge) > (1 - 1 / SPLITTING) * dots(nudge, nudge) + 1e-14).any():
        return a
    lowest = cost(a)
    for start in (motion.allowed(rest + leap), motion.allowed(rest - leap)):
        other = Secant(motion, start).solve(start, answer(start) - start, answer, ROUGH)
        better = (price := cost(other)) < lowest
        a, lowest = other.where(better, a), price.where(better, lowest)
    return a.detach()

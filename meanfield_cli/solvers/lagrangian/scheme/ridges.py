"""This module compares the local minima of a particle's control near a ridge of the next value.

Near a ridge, as between two wells, the cost of a step has one local minimum on each side. Always
taking the nearer one would pin the ridge where it is, however much deeper one well becomes as time
runs backward.

A ridge is a local maximum of the value between two wells, its local minima. A cloud is a joint
state of the N particles, and the nominal control is the model's default one.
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

# The other searches start this many times as far from the nominal control as the furthest control
# in the batch.
START_DISTANCE = 1.2
# A ridge is taken to be near if neighbouring particles would end this many times further apart than
# they began.
RIDGE_EXPANSION = 2.0


class Decision(NamedTuple):
    """This describes the choice of a control in one step, at the clouds x [batch, N, d].

    A control a leads to the clouds `ends(a)`. The best response, `respond`, is taken to the next
    value's gradient there plus `offset`, the running costs' share of the costate. `nominal` is the
    control from which the search began.
    """

    motion: Characteristics
    respond: Responder
    x: Tensor
    ends: Callable[[Tensor], Tensor]
    offset: Tensor
    nominal: Tensor


def across_ridges(interval: Interval, decision: Decision, a: Tensor, rng: Rng) -> Tensor:
    """Return each particle's cheapest of three local minima, of which the control a is one.

    The other two are sought from opposite sides of the nominal control. Each particle is judged
    alone, by the first variation of the next value at the distribution to which a leads.

    a is returned unchanged if no ridge is near, if the problem is a PDE, if one particle's control
    enters another's cost or dynamics, or if a network has no cheap first variation.
    """
    motion, respond, x, ends, offset, nominal = decision
    problem, N = interval.problem, x.shape[1]
    if not isinstance(problem, ControlProblem) or control_form(problem, x).coupled:
        return a
    reached = ends(a)
    parts = [(weight, U.variation(reached)) for weight, U in interval.ahead.networks]
    variations = [(weight, part) for weight, part in parts if part]
    if not parts or len(variations) < len(parts):
        return a

    def particle_value(end: Tensor) -> Tensor:
        return weighted_sum([(weight, part.values(end)) for weight, part in variations])

    def response_at(end: Tensor) -> Tensor:
        """Return the best control for the gradient of the next value at the points `end`."""
        z = weighted_sum([(weight, part.slopes(end)) for weight, part in variations])
        # The best control depends on the gradient alone, so any value will do.
        return respond(z.new_zeros(()), offset.add(z, alpha=1 / N))

    def response(a: Tensor) -> Tensor:
        return response_at(ends(a))

    def cost(a: Tensor) -> Tensor:
        """Return each particle's cost of the step plus its next value, as [batch, N, 1]."""
        hamiltonian_value = problem.hamiltonian(
            interval.t + interval.dt / 2, x, a, N * offset, None
        )
        return (interval.dt * hamiltonian_value + particle_value(ends(a)))[..., None]

    # `leap` [batch, N, m] leads from the nominal control to the other starts. It points roughly
    # towards a, with some noise so that it has a direction even where a is the nominal control.
    furthest = (a - nominal).norm(dim=2).max()
    direction = functional.normalize(a - nominal + 0.3 * furthest * rng.normal(*a.shape), dim=2)
    leap = START_DISTANCE * furthest * direction
    # The test for a ridge shifts each particle by a random share of the leap's displacement, which
    # is log-uniform between 1/50 and 1.
    nudge = (ends(nominal + leap) - ends(nominal)) * (
        -math.log(50) * rng.uniform(*x.shape[:2], 1)
    ).exp()
    # If the move responds to a shift by r times that shift, the implicit step magnifies distances
    # by 1 / (1 - r).
    separation = ends(response_at(x + nudge)) - ends(response_at(x))
    if not (dots(separation, nudge) > (1 - 1 / RIDGE_EXPANSION) * dots(nudge, nudge) + 1e-14).any():
        return a
    lowest = cost(a)
    for start in (motion.projected(nominal + leap), motion.projected(nominal - leap)):
        other = Secant(motion, start).solve(start, response(start) - start, response, ROUGH)
        other_cost = cost(other)
        better = other_cost < lowest
        a, lowest = other.where(better, a), other_cost.where(better, lowest)
    return a.detach()

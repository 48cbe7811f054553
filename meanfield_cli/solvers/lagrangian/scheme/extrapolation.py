"""This module computes the Euler steps of a problem whose decision also sets the volatility.

The noise and the decision cannot be split there. `semi_lagrangian.py` instead takes twice two half
steps less one whole step. Holding a decision for a time h loses a multiple of h^2, which that
extrapolation removes together with the error of Euler's method.

The decision is the control, or its counterpart for a PDE (see `characteristics.py`). A cloud is a
joint state of the N particles, and a label is the cost of a step plus the next value.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from meanfield_cli.core.calculus import value_and_gradient
from meanfield_cli.model.base import Coefficient
from meanfield_cli.numerics.cubature import repeated
from meanfield_cli.numerics.simulation.step import Increment
from meanfield_cli.solvers.backward.interval import Interval
from meanfield_cli.solvers.lagrangian.scheme.characteristics import Responder, characteristics_of
from meanfield_cli.solvers.lagrangian.scheme.implicit import ROUGH, Secant, phi1


class EulerStep(NamedTuple):
    """This is one step under a fixed decision. Its label is cost + discount * (the end's value).

    `centre` [batch, N, d] is the end without noise, and `gradient` is that of the next value there.
    `sigma` and `common` are the volatilities of the particles' own noise and of the common noise.
    """

    cost: Tensor
    discount: Tensor
    centre: Tensor
    sigma: Coefficient
    common: Coefficient | None
    gradient: Tensor

    def noise(self, increment: Increment) -> Tensor:
        """Return the displacement by a Brownian increment, which may cover copies of the batch."""
        return increment.scaled(self.sigma, self.common, len(self.centre))

    def end(self, increment: Increment) -> Tensor:
        """Return the clouds at the end of the step, for that Brownian increment."""
        return repeated(self.centre, len(increment.own) // len(self.centre)) + self.noise(increment)


@torch.enable_grad()
def euler_steps(interval: Interval, t: float, x: Tensor, *lengths: float) -> list[EulerStep]:
    """Return the step from (t, x) under the best decision, for each of the `lengths` of time.

    The decision is implicit in the drift: it responds to the next value's gradient at the point to
    which its drift leads. The Hessian is taken at x. The costs and the ends are differentiable in
    x, with the decision held fixed.
    """
    problem, ahead, fixed = interval.problem, interval.ahead, x.detach()
    motion = characteristics_of(problem)
    a = motion.initial_decision(t, fixed, ahead)
    secant, hessian, steps = Secant(motion, a), ahead.hessian(x), []
    for h in lengths:
        respond = motion.responder(t, fixed, h, hessian)
        gradient = fixed

        def response(a: Tensor, h: float = h, respond: Responder = respond) -> Tensor:
            nonlocal gradient
            y, gradient = value_and_gradient(ahead.value, fixed + h * motion.drift(t, fixed, a))
            return respond(y, gradient)

        a = secant.solve(a, response(a) - a, response, ROUGH)
        source, rate = motion.running(t, x, a, h)
        steps.append(
            EulerStep(
                cost=h * phi1(h * rate) * source,
                discount=(h * rate).exp(),
                centre=x + h * motion.drift(t, x, a),
                sigma=motion.volatility(t, x, a),
                common=problem.common_volatility(t, x),
                gradient=gradient,
            )
        )
    return steps

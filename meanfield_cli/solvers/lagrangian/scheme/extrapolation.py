"""A step whose volatility is decided too: twice two half steps of Euler, less one whole step.

Noise and decision cannot be split here. A decision that is held for a time h loses a multiple of
h^2, which the extrapolation removes together with the error of Euler's method.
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


class Leg(NamedTuple):
    """A decision at x, held for a time: the label is `cost` + `discount` * (the value at its end).

    `centre` is that end without noise, and `gradient` that of the value ahead there.
    """

    cost: Tensor
    discount: Tensor
    centre: Tensor
    sigma: Coefficient
    common: Coefficient | None
    gradient: Tensor

    def noise(self, increment: Increment) -> Tensor:
        return increment.scaled(self.sigma, self.common, len(self.centre))

    def end(self, increment: Increment) -> Tensor:
        return repeated(self.centre, len(increment.own) // len(self.centre)) + self.noise(increment)


@torch.enable_grad()
def legs(interval: Interval, t: float, x: Tensor, *lengths: float) -> list[Leg]:
    """The best decision at (t, x) for each length of time. The drift in it is implicit."""
    problem, ahead, fixed = interval.problem, interval.ahead, x.detach()
    motion = characteristics_of(problem)
    a = motion.rest(t, fixed, ahead)
    secant, hessian, found = Secant(motion, a), ahead.hessian(x), []
    for h in lengths:
        respond = motion.responder(t, fixed, h, hessian)
        gradient = fixed

        def answer(a: Tensor, h: float = h, respond: Responder = respond) -> Tensor:
            nonlocal gradient
            y, gradient = value_and_gradient(ahead.value, fixed + h * motion.drift(t, fixed, a))
            return respond(y, gradient)

        a = secant.solve(a, answer(a) - a, answer, ROUGH)
        source, rate = motion.running(t, x, a, h)
        found.append(
            Leg(
                cost=h * phi1(h * rate) * source,
                discount=(h * rate).exp(),
                centre=x + h * motion.drift(t, x, a),
                sigma=motion.volatility(t, x, a),
                common=problem.common_volatility(t, x),
                gradient=gradient,
            )
        )
    return found

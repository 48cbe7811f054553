"""What moves a cloud along a characteristic: a control, or for a PDE the velocity H_z.

Either way the equation reads, for the best decision a,

    v_t + drift(a) . Dv + tr(volatility(a)^2 D2v) / 2 + source(a) + rate v = 0,

and is stationary in a. So a may be held fixed when a label is differentiated, and an error in it
costs only its square.
"""

from collections.abc import Callable
from typing import Protocol

import torch
from torch import Tensor

from meanfield_cli.core.calculus import derivative, tracked
from meanfield_cli.model.base import Coefficient, Hessian, Problem
from meanfield_cli.model.control import ControlProblem
from meanfield_cli.model.response import best_response, control_form
from meanfield_cli.solvers.backward.networks.snapshot import Snapshot
from meanfield_cli.solvers.backward.steering import ProbedHessian, widened_volatility

MAX_GROWTH = 1.5

# From the value at the end of a step, and the gradient, to the best decision.
Responder = Callable[[Tensor, Tensor], Tensor]


class Characteristics(Protocol):
    """It serves one batch of clouds for one step."""

    @property
    def minimises(self) -> bool:
        """Of two decisions, the one with the lower label is better."""

    def rest(self, t: float, x: Tensor, ahead: Snapshot) -> Tensor:
        """The decision to start from."""

    def responder(self, t: float, x: Tensor, lead: float, hessian: Hessian | None) -> Responder:
        """For a decision at (t, x), a time `lead` before the end of the step."""

    def allowed(self, a: Tensor) -> Tensor: ...

    def drift(self, t: float, x: Tensor, a: Tensor) -> Coefficient: ...

    def volatility(self, t: float, x: Tensor, a: Tensor) -> Coefficient: ...

    def running(self, t: float, x: Tensor, a: Tensor, dt: float) -> tuple[Tensor, Tensor]:
        """The source and the rate, one of each a cloud."""


def characteristics_of(problem: Problem, with_drift: bool = True) -> Characteristics:
    """Without `with_drift`, a PDE's own drift is left to its exact forward step."""
    if isinstance(problem, ControlProblem):
        return _Control(problem)
    return _Tangent(problem, with_drift)


class _Control:
    minimises = True

    def __init__(self, problem: ControlProblem) -> None:
        self.problem = problem
        self.drift, self.volatility = problem.drift, problem.volatility
        self.cached: Responder | None = None

    def rest(self, t: float, x: Tensor, ahead: Snapshot) -> Tensor:
        return self.problem.nominal_control(t, x).detach()

    def responder(self, t: float, x: Tensor, lead: float, hessian: Hessian | None) -> Responder:
        if self.cached is None or not control_form(self.problem, x).additive:
            N = x.shape[1]
            gamma = None if hessian is None else N * hessian.diagonal
            respond = best_response(self.problem, t, x, gamma)
            self.cached = lambda y, z: respond(N * z)
        return self.cached

    def allowed(self, a: Tensor) -> Tensor:
        bounds = self.problem.bounds_like(a)
        return a if bounds is None else a.clamp(*bounds)

    def running(self, t: float, x: Tensor, a: Tensor, dt: float) -> tuple[Tensor, Tensor]:
        cost = self.problem.running_cost(t, x, a).mean(1)
        return cost, torch.full_like(cost, -self.problem.discount)


class _Tangent:
    """H is replaced by its tangent at the point (y, z, hessian) of the latest response."""

    minimises = False

    def __init__(self, problem: Problem, with_drift: bool) -> None:
        self.problem, self.with_drift = problem, with_drift
        self.hessian: ProbedHessian | None = None
        self.extra: Tensor | None = None

    @torch.enable_grad()
    def rest(self, t: float, x: Tensor, ahead: Snapshot) -> Tensor:
        x = tracked(x.detach())
        y = ahead.value(x)
        self.y, self.z = y.detach(), derivative(y, x, graph=False)
        return torch.zeros_like(x)

    def responder(self, t: float, x: Tensor, lead: float, hessian: Hessian | None) -> Responder:
        self.hessian = None if hessian is None else ProbedHessian(hessian)

        def respond(end: Tensor, z: Tensor) -> Tensor:
            self.z = z
            source, rate, _ = self._tangent(t, x.detach())
            # Newton's step for y = end + lead (source + rate y), damped where the rate is stiff.
            miss = end + lead * (source.detach() + rate * self.y) - self.y
            self.y = self.y + miss / (1 - lead * rate).clamp_min(1)
            return self._tangent(t, x.detach())[2]

        return respond

    @torch.enable_grad()
    def _tangent(self, t: float, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """H - y H_y - z . H_z, H_y and H_z. Only the first has a graph in x."""
        y, z = self.y.detach().requires_grad_(), self.z.detach().requires_grad_()
        H = self.problem.nonlinearity(t, x, y, z, self.hessian)
        rate, velocity = derivative(H, y, graph=False), derivative(H, z, graph=False)
        if self.hessian is not None:
            half = derivative(H, self.hessian.diagonal, graph=False)
            self.extra = half + half.mT
            H = H - (half * self.hessian.diagonal.detach()).sum((1, 2, 3))
        return H - rate * self.y - (velocity * self.z).sum((1, 2)), rate, velocity

    def allowed(self, a: Tensor) -> Tensor:
        return a

    def drift(self, t: float, x: Tensor, a: Tensor) -> Coefficient:
        return a + self.problem.forward_drift(t, x) if self.with_drift else a

    def volatility(self, t: float, x: Tensor, a: Tensor) -> Coefficient:
        sigma = self.problem.forward_volatility(t, x)
        return sigma if self.extra is None else widened_volatility(sigma, self.extra, x)

    def running(self, t: float, x: Tensor, a: Tensor, dt: float) -> tuple[Tensor, Tensor]:
        source, rate, velocity = self._tangent(t, x)
        # Faster growth than this is left explicit: its exponential would magnify any error in y.
        tame = rate.clamp_max(MAX_GROWTH / dt)
        return source + (rate - tame) * self.y + ((velocity - a) * self.z).sum((1, 2)), tame

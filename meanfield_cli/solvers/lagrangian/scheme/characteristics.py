"""This module gives control problems and PDEs one interface for moving along characteristics.

The decision a is the control or, for a PDE, the velocity H_z. In both cases the equation at the
best decision reads

    v_t + drift(a) . Dv + tr(volatility(a)^2 D2v) / 2 + source(a) + rate v = 0,

and is stationary in a. So a may be held fixed when a label (the cost of a step plus the next value)
is differentiated, and an error in a changes the label only by its square.

H is the PDE's nonlinearity, a function of the value y and its gradient z, and H_y and H_z are its
derivatives. A cloud is a joint state of the N particles.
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

# The growth rate H_y is integrated exactly only up to this value of dt H_y.
MAX_GROWTH = 1.5

# A responder maps the value at the end of a step [batch] and a gradient [batch, N, d] to the best
# decision.
Responder = Callable[[Tensor, Tensor], Tensor]


class Characteristics(Protocol):
    """This protocol gives the coefficients of the equation as functions of the decision.

    An instance keeps state between calls, so it serves one batch of clouds for one step.
    """

    @property
    def minimises(self) -> bool:
        """Return whether the better of two decisions is the one with the lower label."""

    def initial_decision(self, t: float, x: Tensor, ahead: Snapshot) -> Tensor:
        """Return the decision from which the iteration starts. Call this before `responder`."""

    def responder(self, t: float, x: Tensor, lead: float, hessian: Hessian | None) -> Responder:
        """Return the best response at (t, x), which lies a time `lead` before the step's end.

        `hessian` is that of the value, and is needed only if the problem is fully nonlinear.
        """

    def projected(self, a: Tensor) -> Tensor:
        """Return the nearest decision within the bounds of the control."""

    def drift(self, t: float, x: Tensor, a: Tensor) -> Coefficient: ...

    def volatility(self, t: float, x: Tensor, a: Tensor) -> Coefficient: ...

    def running(self, t: float, x: Tensor, a: Tensor, dt: float) -> tuple[Tensor, Tensor]:
        """Return the equation's source and rate, each [batch], for a step of length dt."""


def characteristics_of(problem: Problem, with_drift: bool = True) -> Characteristics:
    """Return new characteristics for the problem.

    Without `with_drift`, a PDE's own forward drift is left out, because its exact forward step
    applies it. A control problem's drift is always included.
    """
    if isinstance(problem, ControlProblem):
        return _Control(problem)
    return _Tangent(problem, with_drift)


class _Control:
    """These are a control problem's characteristics, whose source is the mean running cost.

    The best response is built only once if the Hamiltonian's dependence on the control is the same
    in every state.
    """

    minimises = True

    def __init__(self, problem: ControlProblem) -> None:
        self.problem = problem
        self.drift, self.volatility = problem.drift, problem.volatility
        self.cached: Responder | None = None

    def initial_decision(self, t: float, x: Tensor, ahead: Snapshot) -> Tensor:
        return self.problem.nominal_control(t, x).detach()

    def responder(self, t: float, x: Tensor, lead: float, hessian: Hessian | None) -> Responder:
        """Return the best response at (t, x), which does not depend on the value y.

        The value is a mean over N particles, so its derivatives are multiplied by N to give those
        in one particle's Hamiltonian.
        """
        if self.cached is None or not control_form(self.problem, x).additive:
            N = x.shape[1]
            gamma = None if hessian is None else N * hessian.diagonal
            respond = best_response(self.problem, t, x, gamma)
            self.cached = lambda y, z: respond(N * z)
        return self.cached

    def projected(self, a: Tensor) -> Tensor:
        bounds = self.problem.bounds_like(a)
        return a if bounds is None else a.clamp(*bounds)

    def running(self, t: float, x: Tensor, a: Tensor, dt: float) -> tuple[Tensor, Tensor]:
        cost = self.problem.running_cost(t, x, a).mean(1)
        return cost, torch.full_like(cost, -self.problem.discount)


class _Tangent:
    """These are a PDE's characteristics, with the nonlinearity H replaced by its tangent.

    The tangent is taken at the value `y`, the gradient `z` and the `hessian`, which each response
    updates. `extra` is the covariance that H's dependence on the Hessian adds to the noise.
    """

    minimises = False

    def __init__(self, problem: Problem, with_drift: bool) -> None:
        self.problem, self.with_drift = problem, with_drift
        self.hessian: ProbedHessian | None = None
        self.extra: Tensor | None = None

    @torch.enable_grad()
    def initial_decision(self, t: float, x: Tensor, ahead: Snapshot) -> Tensor:
        """Linearise H at the next value and its gradient at x, and return a velocity of zero."""
        x = tracked(x.detach())
        y = ahead.value(x)
        self.y, self.z = y.detach(), derivative(y, x, graph=False)
        return torch.zeros_like(x)

    def responder(self, t: float, x: Tensor, lead: float, hessian: Hessian | None) -> Responder:
        """Return a response that moves the point of linearisation, and gives H_z there."""
        self.hessian = None if hessian is None else ProbedHessian(hessian)

        def respond(end: Tensor, z: Tensor) -> Tensor:
            self.z = z
            source, rate, _ = self._tangent(t, x.detach())
            # This is Newton's step for y = end + lead (source + rate y). A negative rate damps it,
            # and a positive one is not allowed to amplify it.
            residual = end + lead * (source.detach() + rate * self.y) - self.y
            self.y = self.y + residual / (1 - lead * rate).clamp_min(1)
            return self._tangent(t, x.detach())[2]

        return respond

    @torch.enable_grad()
    def _tangent(self, t: float, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return H - y H_y - z . H_z, H_y and H_z at the current point of linearisation.

        Only the first is differentiable in x. If there is a Hessian, its linear term is subtracted
        from the first too, and `extra` is updated.
        """
        y, z = self.y.detach().requires_grad_(), self.z.detach().requires_grad_()
        H = self.problem.nonlinearity(t, x, y, z, self.hessian)
        rate, velocity = derivative(H, y, graph=False), derivative(H, z, graph=False)
        if self.hessian is not None:
            half = derivative(H, self.hessian.diagonal, graph=False)
            self.extra = half + half.mT
            H = H - (half * self.hessian.diagonal.detach()).sum((1, 2, 3))
        return H - rate * self.y - (velocity * self.z).sum((1, 2)), rate, velocity

    def projected(self, a: Tensor) -> Tensor:
        return a

    def drift(self, t: float, x: Tensor, a: Tensor) -> Coefficient:
        return a + self.problem.forward_drift(t, x) if self.with_drift else a

    def volatility(self, t: float, x: Tensor, a: Tensor) -> Coefficient:
        sigma = self.problem.forward_volatility(t, x)
        return sigma if self.extra is None else widened_volatility(sigma, self.extra, x)

    def running(self, t: float, x: Tensor, a: Tensor, dt: float) -> tuple[Tensor, Tensor]:
        """Return the source and the rate [batch] of the tangent, for a move at the velocity a.

        The source includes (H_z - a) . z, the part of the tangent that this move does not supply.
        """
        source, rate, velocity = self._tangent(t, x)
        # Faster growth goes into the source, since its exponential would magnify any error in y.
        capped = rate.clamp_max(MAX_GROWTH / dt)
        return source + (rate - capped) * self.y + ((velocity - a) * self.z).sum((1, 2)), capped
